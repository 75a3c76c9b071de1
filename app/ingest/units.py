"""The unit of each metric name, as its first sender stated it."""

from collections.abc import Collection

from app.errors import shown
from app.store.meta import Meta
from app.telemetry import Telemetry

# Units are part of the manifest, which is written whole.
_MOST_UNITS = 10_000
_LONGEST_UNIT = 63  # OpenTelemetry's own limit


class Units:
    def __init__(self, meta: Meta, telemetry: Telemetry) -> None:
        self._meta, self._telemetry = meta, telemetry
        self._unsaved: dict[str, str] = {}

    @property
    def known(self) -> dict[str, str]:
        stored = self._meta.manifest.units
        return self._unsaved | stored if self._unsaved else stored

    def note(self, units: dict[str, str]) -> None:
        stored = self._meta.manifest.units
        for name, unit in units.items():
            if not 0 < len(unit) <= _LONGEST_UNIT:
                continue
            if (first := stored.get(name) or self._unsaved.get(name)) is None:
                if len(stored) + len(self._unsaved) < _MOST_UNITS:
                    self._unsaved[name] = unit
            elif first != unit:
                message = f"{shown(name)} has the unit {shown(first)}, but came in {shown(unit)}"
                self._telemetry.warn("unit", f"{message}; values are not converted")

    async def save(self) -> None:
        """Raises StoreError."""
        if saving := dict(self._unsaved):
            await self._meta.update(lambda manifest: manifest.changed(units=saving | manifest.units))
            self._unsaved = {name: unit for name, unit in self._unsaved.items() if name not in saving}

    async def forget(self, names: Collection[str]) -> None:
        """Raises StoreError."""
        if names:
            await self._meta.update(
                lambda m: m.changed(units={name: unit for name, unit in m.units.items() if name not in names})
            )
