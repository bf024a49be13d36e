// The peer for bench/search.py: best sets from one source with Boost's r_c_shortest_paths.
//
// Reads "nodes links source repeats" and then "head tail value..." for each link. Prints the least CPU time
// in milliseconds and then "node value..." for each route. METRICS is how many values there are, and
// BOTTLENECK which of them takes the maximum instead of the sum (-1 for none).
#include <algorithm>
#include <array>
#include <boost/graph/adjacency_list.hpp>
#include <boost/graph/r_c_shortest_paths.hpp>
#include <ctime>
#include <iostream>
#include <vector>

using Values = std::array<long long, METRICS>;

struct Link {
    int index;
    Values values;
};

using Graph = boost::adjacency_list<boost::vecS, boost::vecS, boost::directedS, boost::no_property, Link>;
using Routes = std::vector<std::pair<size_t, Values>>;

struct Extend {
    bool operator()(const Graph &graph, Values &next, const Values &from, Graph::edge_descriptor edge) const {
        const Values &link = graph[edge].values;
        for (int m = 0; m < METRICS; m++)
            next[m] = m == BOTTLENECK ? std::max(from[m], link[m]) : from[m] + link[m];
        return true;
    }
};

struct Covers {
    bool operator()(const Values &one, const Values &other) const {
        for (int m = 0; m < METRICS; m++)
            if (one[m] > other[m])
                return false;
        return true;
    }
};

// Labels leave Boost's queue in lexicographic order, so one that is not dominated by then is final.
struct Collect : boost::default_r_c_shortest_paths_visitor {
    Routes *routes;
    template <class Label> void on_label_not_dominated(const Label &label, const Graph &) {
        routes->emplace_back(label.resident_vertex, label.cumulated_resource_consumption);
    }
};

int main() {
    std::ios::sync_with_stdio(false);
    size_t nodes, links, source, repeats;
    std::cin >> nodes >> links >> source >> repeats;
    Graph graph(nodes + 1); // the target is one more node that nothing reaches, so every set is completed
    for (size_t index = 0, head, tail; index < links; index++) {
        Link link{int(index), {}};
        std::cin >> head >> tail;
        for (auto &value : link.values)
            std::cin >> value;
        add_edge(head, tail, link, graph);
    }
    Routes routes;
    double least_ms = 1e300;
    while (repeats--) {
        std::vector<std::vector<Graph::edge_descriptor>> paths;
        std::vector<Values> totals;
        Collect collect;
        collect.routes = &routes;
        routes.clear();
        std::clock_t start = std::clock();
        boost::r_c_shortest_paths(graph, get(boost::vertex_index, graph), get(&Link::index, graph), source,
                                  nodes, paths, totals, Values{}, Extend(), Covers(), std::allocator<int>(),
                                  collect);
        least_ms = std::min(least_ms, 1e3 * (std::clock() - start) / CLOCKS_PER_SEC);
    }
    std::cout << least_ms << '\n';
    for (const auto &[node, values] : routes) {
        std::cout << node;
        for (auto value : values)
            std::cout << ' ' << value;
        std::cout << '\n';
    }
}
