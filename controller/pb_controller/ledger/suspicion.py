"""Name a beacon that alters, invents or withholds reports.

Radio loses reports, so no single case proves anything. Each beacon has a running sum for each
charge, of the log-likelihood ratio of guilt to innocence, that never falls below zero (a CUSUM).
What innocence looks like is learned from the other beacons: no model of the uplink is configured.
"""

import math

import numpy as np

from pb_controller.ledger.cases import Case
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import Event

# The columns of `Suspicion.score`, which the journal stores: add, never reorder.
ALTERS, INVENTS, WITHHOLDS = range(3)
_CHARGES = (
    "it alters reports: its copies differ from what the devices sent; they are now ignored",
    "it invents reports that no other beacon hears; its copies are now ignored",
    "it withholds reports, or its receiver is poor: it relays far less than others as near",
)
NAMED_AT, _MOST = 25.0, 50.0

# Innocent and guilty: the share of copies that differ, and of the peers' rate that is relayed.
_ALTERED, _RELAYED = (0.01, 0.1), (0.75, 0.4)
# Shares of a beacon's copies that nobody confirms, on top of what the devices' coverage explains.
_UNCONFIRMED = (0.04, 0.2)
_NEAREST = 8
_BANDS_M = 0.25 * 1.15 ** np.arange(64)
_DOUBT_TRIALS = 10.0  # counted as misses, so that a thinly known distance expects little
_BAND_MEMORY, _DEVICE_MEMORY = 0.99, 0.9


class Suspicion:
    def __init__(self, site: Site) -> None:
        devices, beacons = len(site.devices), len(site.beacons)
        self.score = np.zeros((beacons, len(_CHARGES)))
        self.named = np.zeros(self.score.shape, dtype=bool)
        self.listens = np.zeros(beacons, dtype=bool)  # the others may have no receiver
        self._hits, self._trials = np.zeros((2, beacons, len(_BANDS_M) + 1))
        # Of the slots in which a device is heard: the share with no confirmed report, and with two.
        self._faint, self._chatty = np.ones(devices), np.ones(devices)

    def liars(self) -> set[int]:
        return set(np.flatnonzero(self.named[:, ALTERS] | self.named[:, INVENTS]).tolist())

    def resume(self, row: int, score: Floats) -> None:
        self.score[row, : len(score)] = score
        self.named[row] = self.score[row] >= NAMED_AT

    def weigh(self, site: Site, cases: list[Case], down: Flags) -> list[Event]:
        """Take in one slot's closed cases; tell of each beacon that is named or cleared."""
        evidence = np.column_stack(
            [self._altered(cases), self._invented(cases), self._withheld(site, cases, down)]
        )
        self.score = np.clip(self.score + evidence, 0.0, _MOST)
        before, ids = self.named, site.beacons.ids
        self.named = np.where(before, self.score > 0, self.score >= NAMED_AT)
        return [
            Event(kind="beacon_dishonest", id=ids[row], reason=_CHARGES[charge])
            for row, charge in np.argwhere(self.named & ~before)
        ] + [
            Event(
                kind="beacon_trusted", id=ids[row], reason="its copies agree with the others again"
            )
            for row in np.flatnonzero(before.any(axis=1) & ~self.named.any(axis=1))
        ]

    def _altered(self, cases: list[Case]) -> Floats:
        innocent, guilty = _ALTERED
        differs, agrees = math.log(guilty / innocent), math.log((1 - guilty) / (1 - innocent))
        evidence = np.zeros(len(self.score))
        for case in cases:
            if case.confirmed and (found := case.truth()):
                for version in case.versions.values():
                    for row in version.verdicts:
                        evidence[row] += (
                            agrees if version is found[0] or version.genuine else differs
                        )
        return evidence

    def _invented(self, cases: list[Case]) -> Floats:
        margin, guilty = _UNCONFIRMED
        evidence, confirmed = np.zeros(len(self.score)), np.zeros(len(self._faint))
        answered = {(case.device, case.slot) for case in cases if case.confirmed}
        for case in cases:
            if case.confirmed:
                confirmed[case.device] += 1
                ratio = 1 - guilty
            else:
                # A second story for one slot is natural only from a device that often sends two.
                faint = 0.0 if (case.device, case.slot) in answered else self._faint[case.device]
                innocent = min(margin + max(faint, self._chatty[case.device]), 1.0)
                ratio = 1 - guilty + guilty / innocent
            for row in case.witnesses:
                evidence[row] += math.log(ratio)
        heard = np.unique([case.device for case in cases])
        for share, now in ((self._faint, confirmed == 0), (self._chatty, confirmed > 1)):
            share[heard] += (1 - _DEVICE_MEMORY) * (now[heard] - share[heard])
        return evidence

    def _withheld(self, site: Site, cases: list[Case], down: Flags) -> Floats:
        device = np.array([case.device for case in cases])
        near = site.links.near_source[device, :_NEAREST]
        relayed = np.array(
            [
                [row in case.witnesses for row in rows]
                for case, rows in zip(cases, near.tolist(), strict=True)
            ]
        )
        # Only what two others relayed was surely there to hear: one could frame its neighbours.
        others = np.array([len(case.witnesses) for case in cases])[:, None] - relayed
        trial = (others >= 2) & (self.listens & ~down)[near]
        way_m = site.beacons.position_m[near] - site.devices.position_m[device, None]
        band = np.searchsorted(_BANDS_M, np.linalg.norm(way_m[trial], axis=1))
        beacon, hit = near[trial], relayed[trial]

        peer_hits = self._hits.sum(axis=0)[band] - self._hits[beacon, band]
        peer_trials = self._trials.sum(axis=0)[band] - self._trials[beacon, band]
        expected = peer_hits / (peer_trials + _DOUBT_TRIALS)
        for counts, more in ((self._hits, hit), (self._trials, 1.0)):
            counts *= _BAND_MEMORY
            np.add.at(counts, (beacon, band), more)
        innocent, guilty = _RELAYED
        evidence = (innocent - guilty) * expected - math.log(innocent / guilty) * hit
        return np.bincount(beacon, evidence, len(self.score)).astype(float)
