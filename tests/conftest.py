from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

from tests.support.labs import Lab

collect_ignore = ["shipping"]
"""scripts/test-slow names that folder."""

SLOW = {
    "test_a_budget_keeps_each_metrics_best_and_reports_every_loss",
    "test_a_change_of_delay_moves_traffic_within_ten_seconds_and_drops_none",
    "test_a_damaged_rule_is_refused_or_compiles",
    "test_a_failure_that_cannot_happen_is_named",
    "test_a_flow_that_overloads_every_path_moves_at_most_twice_a_minute",
    "test_a_grid_of_tied_paths_with_mixed_policies_binds_every_route",
    "test_a_label_that_is_advertised_before_it_is_installed_drops_packets",
    "test_a_large_file_that_was_cut_short_is_refused_before_its_routers_are_read",
    "test_a_large_grid_fits_with_a_budget_and_is_refused_without",
    "test_a_large_network_ends_exact_with_no_fault_at_any_step",
    "test_a_mangled_file_gives_a_sound_topology_or_a_message",
    "test_a_meter_stays_quiet_under_steady_noise_whatever_the_seed",
    "test_a_named_failure_reports_who_is_slower_and_who_is_cut_off",
    "test_a_plot_names_each_route_even_with_dollars_in_it",
    "test_a_push_that_waits_in_a_strict_step_leaks",
    "test_a_revision_that_leaves_out_a_change_is_noticed",
    "test_a_routers_own_queue_changes_no_route",
    "test_a_seed_replays_the_same_run",
    "test_a_source_turns_round_without_a_word_from_the_other_side",
    "test_a_topohub_topology_plans_as_its_lengths_say",
    "test_a_written_configuration_reads_back_the_same",
    "test_an_offer_that_is_never_let_go_is_noticed",
    "test_arbitrary_signed_packets_leave_a_router_able_to_recover",
    "test_arbitrary_updates_from_a_neighbour_break_neither_a_router_nor_its_other_sessions",
    "test_damaged_packets_are_marked_and_raise_no_lua_error",
    "test_damaged_packets_never_stop_the_inspector",
    "test_differences_are_those_of_meaning_as_the_graph_changes",
    "test_every_algorithm_is_in_time_loop_free_and_ranked_by_cost",
    "test_extremes_are_the_lexicographic_best_for_each_metric",
    "test_graphs_that_fill_buckets_and_fronts_are_exact",
    "test_input_past_a_limit_is_refused",
    "test_jitter_and_loss_are_measured_and_loss_belongs_to_its_direction",
    "test_memory_is_bounded_under_a_flood_of_unfinished_hellos",
    "test_memory_is_returned_after_results_and_refusals",
    "test_only_the_spelling_that_ipaddress_prints_is_parsed",
    "test_probes_find_what_the_offline_algorithm_finds_before_and_after_a_failure",
    "test_random_loads_on_a_random_graph_move_no_priority_flow_and_no_other_often",
    "test_steady_noise_causes_no_update_for_five_minutes",
    "test_the_limit_on_moves_holds_when_slots_run_out",
    "test_the_same_holds_when_bad_news_is_passed_on_first",
    "test_the_same_seed_gives_the_same_exact_report_for_both_modes",
    "test_the_table_names_each_event_even_with_a_comma_in_a_name",
    "test_vectorized_and_portable_searches_agree_and_are_clean_under_asan_and_ubsan",
    "test_without_make_before_break_packets_are_dropped",
    "test_without_the_rank_rule_labels_loop",
    "test_without_the_sequence_rule_routes_are_wrong",
}
"""Each takes a second or more over all its cases, and gets the marker `slow`."""

SAMPLED = {"test_a_small_network_ends_exact_with_no_fault_at_any_step", "test_best_sets_equal_brute_force"}
"""As slow, but too central to leave out: only the cases after the first few get the marker."""
FIRST_FEW = 3

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        name = item.originalname
        cases[name] += 1
        if name in SLOW or (name in SAMPLED and cases[name] > FIRST_FEW):
            item.add_marker("slow")
        # Whichever test first asks for a past release has to build it.
        if item.path.parent.name == "releases" and "old" in item.fixturenames:
            item.add_marker("slow")
            item.add_marker(pytest.mark.timeout(900))
    # The guest takes as long as all the rest, so it starts first and they run beside it.
    items.sort(key=lambda item: item.path.name != "test_guest.py")


def pytest_runtest_protocol(item, nextitem):
    """A failure may leave a module's network half changed, so the next test gets a new one.

    pytest ends every fixture when a test is torn down with no next test. It settles on the next test before
    this one runs, so the tests that use namespaces are taken through their phases here.
    """
    if not item.get_closest_marker("netns") or item.config.getoption("setuponly"):
        return None
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    report = _run_phase(item, "setup")
    if report.passed:
        report = _run_phase(item, "call")
    stopping = item.session.shouldfail or item.session.shouldstop
    _run_phase(item, "teardown", nextitem=None if report.failed or stopping else nextitem)
    item.funcargs.clear()
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


def _run_phase(item, when, **arguments):
    hook = getattr(item.ihook, f"pytest_runtest_{when}")
    interrupts = (pytest.exit.Exception, KeyboardInterrupt)
    call = pytest.CallInfo.from_call(lambda: hook(item=item, **arguments), when, reraise=interrupts)
    report = item.ihook.pytest_runtest_makereport(item=item, call=call)
    if report.failed and when != "teardown":
        for lab in {value for value in item.funcargs.values() if isinstance(value, Lab)}:
            report.sections.append((f"Logs of lab {lab.name}", lab.last_logs()))
    item.ihook.pytest_runtest_logreport(report=report)
    if report.failed and call.excinfo:
        item.ihook.pytest_exception_interact(node=item, call=call, report=report)
    return report
