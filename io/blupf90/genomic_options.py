"""The options that define G, as keys of [genotypes]."""

from typing import Any

from canonblup.io.blupf90.sections import Section

APPLIED = (
    *("snp_file", "map_file", "chrinfo", "alphabeta", "gammadelta", "tauomega", "tunedg"),
    *("whichg", "whichfreq", "whichfreqscale", "whichscale", "freqfile", "minfreq", "callrate"),
    *("callrateanim", "monomorphic", "no_quality_control", "verify_parentage", "missingaipl"),
)
FROM_FILE, HALF, OBSERVED = 0, 1, 2  # the values of whichfreq

_ONLY = {"gammadelta": [0.0, 0.0], "tauomega": [1.0, 1.0], "whichg": [1.0]}
_CALL_RATE, _FREQUENCY = 0.9, 0.05


class GenomicOptions:
    """`options` are by name in lower case. Some can be matched only for some genotypes."""

    def __init__(self, options: dict[str, Section], notes: list[str]) -> None:
        self._options = options
        for name, only in _ONLY.items():
            if self._numbers(name, only) != only:
                default = " ".join(f"{value:g}" for value in only)
                raise options[name].fault(f"only its default, {default}, can be fitted. Remove it.")
        alpha, beta = self._numbers("alphabeta", [0.95, 0.05])
        if abs(alpha + beta - 1) > 1e-9 or not 0 <= beta <= 1:
            raise options["alphabeta"].fault("give two shares that add up to 1, such as 0.95 0.05.")
        tune = self._choice("tunedg", 2, (0, 2)) == 2
        self.origin = self._choice("whichfreq", OBSERVED, range(3))
        scale = self._choice("whichfreqscale", OBSERVED, range(3))
        # Tuning undoes any scale of G.
        self._choice("whichscale", 1, (1, 2, 3) if tune else (1,))
        if scale != self.origin and not tune:
            raise (options.get("whichfreq") or options["whichfreqscale"]).fault(
                "without tuning, G must be centred and scaled by the same frequencies. Give "
                "whichfreq and whichfreqScale the same value."
            )
        if "missingaipl" in options:
            notes.append("OPTION missingAIPL: any call of 3 or 4 is written as 5, for missing.")
        if "freqfile" in options and self.origin != FROM_FILE:
            notes.append("OPTION FreqFile is left out, since whichfreq is not 0.")
        checked = "no_quality_control" not in options
        self._rates = [
            checked * self._share(n, _CALL_RATE, 1) for n in ("callrate", "callrateanim")
        ]
        rarest = checked * self._share("minfreq", _FREQUENCY, 0.5)
        self._keeps_constant = not rarest and not (
            checked and self._choice("monomorphic", 1, (0, 1))
        )
        self.keys: dict[str, Any] = {
            "polygenic": beta,
            "frequencies": 0.5 if self.origin == HALF else "observed",
            "tune": tune,
            "min_call_rate": self._rates[0],
            "min_frequency": rarest,
            "drop_conflicts": self._choice("verify_parentage", 3, range(4)) == 3 and checked,
        }
        if self.keys["drop_conflicts"]:
            notes.append(
                "verify_parentage is 3, so genotypes that conflict with a parent's are left out. "
                "The test is not BLUPF90's, and leaves out no markers, so the results can differ "
                "if there are conflicts. To rule that out, import the files of saveCleanSNPs."
            )

    def require_fit(self, any_missing: bool, constant_markers: int) -> None:
        """Refuses the options that we cannot match for these genotypes."""
        options = self._options
        if any_missing and self._rates[0] != self._rates[1]:
            raise (options.get("callrateanim") or options["callrate"]).fault(
                f"markers need a call rate of {self._rates[0]:g} and animals {self._rates[1]:g}, "
                "and there is one limit for both here. Give callrate and callrateAnim one value."
            )
        matters = self.origin != OBSERVED and not self.keys["tune"]
        if constant_markers and self._keeps_constant and matters:
            raise (options.get("no_quality_control") or options["monomorphic"]).fault(
                f"it keeps {constant_markers:,} marker(s) with one allele only, which change an "
                "untuned G and are always left out here. Remove the option, or those markers."
            )

    def _numbers(self, name: str, default: list[float]) -> list[float]:
        if name not in self._options:
            return default
        if len(numbers := self._options[name].numbers()) != len(default):
            raise self._options[name].fault(
                f"there are {len(numbers)} number(s). Give {len(default)}."
            )
        return numbers

    def _share(self, name: str, default: float, most: float) -> float:
        bare = name in self._options and not self._options[name].words()
        (value,) = [default] if bare else self._numbers(name, [default])
        if not 0 <= value <= most:
            raise self._options[name].fault(f"it is {value:g}. Give a share from 0 to {most:g}.")
        return value

    def _choice(self, name: str, default: int, fitted: tuple[int, ...] | range) -> int:
        given = " ".join(self._options[name].words() if name in self._options else ()) or str(
            default
        )
        if given not in map(str, fitted):
            choices = " or ".join(map(str, fitted))
            raise self._options[name].fault(f"{given!r} cannot be fitted. Use {choices}.")
        return int(given)
