"""What the C label table does, in plain Python over Updates that msgspec has decoded."""

from msgspec.structs import asdict, replace

from bestqosd.protocol.adverts import LABELS
from bestqosd.protocol.settings import MAX_ID_BYTES
from bestqosd.protocol.wire.messages import CEILING, MAX_VIA
from bestqosd.routing.weights import Metric, covers


class PlainTable:
    def __init__(self, me):
        self.me = me
        self.adverts, self.held, self.sources = {}, set(), {}
        self.matched, self.leaders = {}, {}
        self.metrics, self.curious, self.wanted, self.watched = [], False, {}, set()

    def configure(self, metrics, curious):
        if sorted(metrics) != self.metrics:
            self.wanted.clear()
        self.metrics, self.curious = sorted(metrics), curious

    def set_source(self, source, link, up, unrestricted):
        self.sources[source] = link, up, unrestricted

    def count(self, source):
        return len(self.handles(source))

    def handles(self, source):
        return sorted(one for one in self.adverts if one // LABELS == source)

    def destinations(self, source):
        return list(dict.fromkeys(self.adverts[one].destination for one in self.handles(source)))

    def receive(self, source, update):
        """Returns the four parts of `News`."""
        gone, unused, changed = [], [], set()

        def put(advert):
            handle = source * LABELS + advert.label
            if advert.retired and handle not in self.held:
                unused.append(advert.label)
                self.discard(handle)
                changed.discard(handle)
            else:
                self.adverts[handle] = advert
                changed.add(handle)

        for advert in update.labels:
            handle = source * LABELS + advert.label
            sums = (advert.delay_us, advert.cost, advert.jitter_us, advert.loss, advert.rank)
            refused = max(sums) >= CEILING or len(advert.via) + MAX_ID_BYTES >= MAX_VIA
            old = self.adverts.get(handle)
            if old and (refused or (old.rank, old.destination) != (advert.rank, advert.destination)):
                gone += [advert.label] * (handle in self.held)
                self.discard(handle)
                changed.discard(handle)
            if not refused:
                put(advert)
        for narrow in update.narrow:
            if (handle := source * LABELS + narrow.label) in changed:
                put(replace(self.adverts[handle], mtu=narrow.mtu))
        for revision in update.revised:
            if old := self.adverts.get(source * LABELS + revision.label):
                put(replace(old, **asdict(revision)))
            elif revision.retired:
                unused.append(revision.label)
        noted = {self.adverts[one].destination for one in changed - self.held if self._of_interest(one)}
        return gone, [self.adverts[one] for one in sorted(changed & self.held)], unused, noted

    def hold(self, handle):
        self.held.add(handle)
        return self.adverts[handle]

    def let_go(self, handle):
        self.held.discard(handle)

    def discard(self, handle):
        self.adverts.pop(handle, None)
        self.held.discard(handle)

    def discard_idle(self, source):
        for handle in set(self.handles(source)) - self.held:
            self.discard(handle)

    def usable(self, destination):
        return [
            handle
            for handle, advert in sorted(self.adverts.items())
            if advert.destination == destination and self.sources[handle // LABELS][1]
            if not advert.retired and self.me not in advert.path
        ]

    def unbeaten(self, destination):
        weights = {
            one: self.adverts[one].after(self.sources[one // LABELS][0]) for one in self.usable(destination)
        }
        rivals = [
            weight
            for one, weight in weights.items()
            if self.sources[one // LABELS][2] and not (self.adverts[one].policy or self.adverts[one].level)
        ]
        return [
            one
            for one, weight in weights.items()
            if not any(
                covers(rival, weight, self.metrics) > covers(weight, rival, self.metrics) for rival in rivals
            )
        ]

    def equal(self, destination, points):
        found = [[one for one in self.usable(destination) if self.point(one) == point] for point in points]
        return [one for some in found for one in some], all(len(some) == 1 for some in found)

    def match(self, destination, afresh, points):
        """Returns the labels that were not held, and the parts of a `Match`."""
        self.wanted[destination] = points
        self.watched.discard(destination)
        last = [] if afresh else self.matched.get(destination, [])
        found, one_each = self.equal(destination, points)
        self.matched[destination] = found
        before, leaders = self.leaders.get(destination, {}) if last else {}, {}
        for column, metric in enumerate(self.metrics if one_each and found else ()):
            values = [point[column] for point in points]
            best = max(values) if metric is Metric.BANDWIDTH else min(values)
            if values.count(best) == 1:
                leaders[metric] = found[values.index(best)]
        self.leaders[destination] = leaders
        steady = sum(1 << metric for metric, _ in leaders.items() & before.items())
        joined = [one for one in found if one not in last]
        left = [place for place, one in enumerate(last) if one not in found]
        order = None if found == last + joined else list(map((last + joined).index, found))
        held = [(one, self.hold(one)) for one in joined if one not in self.held]
        return held, (one_each, steady, joined, left, order)

    def watch(self, destination):
        self.watched.add(destination)

    def point(self, handle):
        weight = self.adverts[handle].after(self.sources[handle // LABELS][0])
        return tuple(weight[metric] for metric in self.metrics)

    def _of_interest(self, handle):
        destination = self.adverts[handle].destination
        wanted = handle in self.usable(destination) and self.point(handle) in self.wanted.get(destination, ())
        return self.curious or destination in self.watched or wanted
