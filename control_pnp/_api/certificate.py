"""`Certificate`."""

from collections.abc import Mapping

from .._base.tables import Table, Tabulated, counted, table
from .._local.certificate import CHECKS, holds


class Certificate(Tabulated):
    """The assumptions behind the guarantee, checked again. It is true if all of them hold.

    Margins are relative to the limits. Those that are equalities in theory are near zero, and
    hold down to -1e-7. Certificates come from ``verify``.

    Attributes
    ----------
    margins : dict
        For each subsystem, the margin of each check.
    failures : dict
        For each subsystem with a check that fails, the names of those checks.

    Examples
    --------
    >>> report = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25).verify()
    >>> bool(report), report.failures
    (True, {})
    >>> round(report.margins["truck1"]["room"], 2)
    0.88
    """

    def __init__(self, margins: Mapping[str, dict[str, float]]) -> None:
        self.margins = dict(margins)
        failed = {
            name: [check for check, margin in own.items() if not holds(check, margin)]
            for name, own in margins.items()
        }
        self.failures = {name: checks for name, checks in failed.items() if checks}

    def __bool__(self) -> bool:
        return not self.failures

    def _table(self) -> Table:
        def row(name: str) -> list[str]:
            verdict = "FAILS " + ", ".join(self.failures[name]) if name in self.failures else "ok"
            return [name, *(f"{self.margins[name][check] + 0:.2g}" for check in CHECKS), verdict]

        total = counted(len(self.margins), "subsystem")
        verdict = f"holds for {total}" if self else f"FAILS for {len(self.failures)} of {total}"
        names = sorted(self.margins, key=lambda name: name not in self.failures)
        return table(f"Certificate: {verdict}", ["subsystem", *CHECKS, "verdict"], names, row)
