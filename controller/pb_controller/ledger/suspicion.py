"""Name a beacon that alters, invents or withholds reports.

Radio loses reports, so no single case proves anything. Each beacon has a running sum for each
charge, of the log-likelihood ratio of guilt to innocence, that never falls below zero (a CUSUM).
In the formulas, g and i are the guilty and the innocent share.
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
# If the shares below are true, an honest beacon's sum gets this high at most once in e^25 cases.
NAMED_AT = 25.0
_HIGHEST_SCORE = 2 * NAMED_AT  # so that a beacon that was mended is cleared in bounded time

# Each pair is a share for an honest beacon, and for the mildest misconduct worth naming.
_ALTERED = (0.01, 0.1)  # of its copies, those that differ from the winning version
_RELAYED = (0.75, 0.4)  # of what other beacons relay from the same distance
_UNCONFIRMED = (0.04, 0.2)  # of its copies, beyond what the devices' coverage explains
_NEAREST = 8  # beacons of a device that are expected to hear it
_BANDS_M = 0.25 * 1.15 ** np.arange(64)  # rates of hearing are learned by distance, in 15% steps
_DOUBT_TRIALS = 10.0  # counted as misses, so that a thinly known distance expects little
# The share of a learned rate that is kept each slot: a memory of 100 slots, and of 10.
_BAND_MEMORY = 0.99
_DEVICE_MEMORY = 0.9


class Suspicion:
    def __init__(self, site: Site) -> None:
        devices = len(site.devices)
        beacons = len(site.beacons)
        self.score = np.zeros((beacons, len(_CHARGES)))
        self.named = np.zeros(self.score.shape, dtype=bool)
        self.listens = np.zeros(beacons, dtype=bool)  # the others may have no receiver
        # Per beacon and band: the reports that it relayed, and those that it could have.
        self._hits = np.zeros((beacons, len(_BANDS_M) + 1))
        self._trials = np.zeros(self._hits.shape)
        # Of the slots in which a device is heard: the share with no confirmed report, and with two.
        self._unconfirmed_share = np.ones(devices)
        self._repeating_share = np.ones(devices)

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
        self.score = np.clip(self.score + evidence, 0.0, _HIGHEST_SCORE)
        before = self.named
        ids = site.beacons.ids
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
        """Per beacon: `ln(g / i)` for a copy that differs, `ln((1 - g) / (1 - i))` for another."""
        innocent, guilty = _ALTERED
        differs = math.log(guilty / innocent)
        agrees = math.log((1 - guilty) / (1 - innocent))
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
        """Per beacon: `ln(1 - g + g / i)` for an unconfirmed copy, `ln(1 - g)` for another.

        A guilty beacon invents the share g of its copies. An honest copy from that device stays
        unconfirmed with the chance i.
        """
        margin, guilty = _UNCONFIRMED
        evidence = np.zeros(len(self.score))
        confirmed = np.zeros(len(self._unconfirmed_share))
        answered = {(case.device, case.slot) for case in cases if case.confirmed}
        for case in cases:
            if case.confirmed:
                confirmed[case.device] += 1
                ratio = 1 - guilty
            else:
                # A second report for one slot is likely only from a device that often sends two.
                chance = self._repeating_share[case.device]
                if (case.device, case.slot) not in answered:
                    chance = max(chance, self._unconfirmed_share[case.device])
                innocent = min(margin + chance, 1.0)
                ratio = 1 - guilty + guilty / innocent
            for row in case.witnesses:
                evidence[row] += math.log(ratio)
        heard = np.unique([case.device for case in cases])
        for share, now in (
            (self._unconfirmed_share, confirmed == 0),
            (self._repeating_share, confirmed > 1),
        ):
            share[heard] += (1 - _DEVICE_MEMORY) * (now[heard] - share[heard])
        return evidence

    def _withheld(self, site: Site, cases: list[Case], down: Flags) -> Floats:
        """Per beacon, for Poisson counts: `(i - g) expected - ln(i / g) relayed`."""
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
        beacon = near[trial]
        hit = relayed[trial]

        peer_hits = self._hits.sum(axis=0)[band] - self._hits[beacon, band]
        peer_trials = self._trials.sum(axis=0)[band] - self._trials[beacon, band]
        expected = peer_hits / (peer_trials + _DOUBT_TRIALS)
        for counts, more in ((self._hits, hit), (self._trials, 1.0)):
            counts *= _BAND_MEMORY
            np.add.at(counts, (beacon, band), more)
        innocent, guilty = _RELAYED
        evidence = (innocent - guilty) * expected - math.log(innocent / guilty) * hit
        return np.bincount(beacon, evidence, len(self.score)).astype(float)
