"""The lines of a netlist that tell ngspice what to simulate and what to print."""

_RELATIVE_ERROR = 1e-8  # per step
_SMALL_VOLTAGE = 1e-2  # below this the error bound stops shrinking with the voltage
_MAX_STEPS = 100_000  # a flow that slides along a kink would chatter for ever


def analysis(stop_time: float, capacitance: float) -> list[str]:
    """The transient analysis, with tolerances that follow the scales of time and capacitance."""
    longest = stop_time / 1000
    charge = capacitance * _SMALL_VOLTAGE
    # Even at rest, ngspice keeps the step's cube below reltol * chgtol / abstol.
    current = _RELATIVE_ERROR * charge / max(longest, longest**3)
    return [
        # Gear's method damps stiff modes, where the default trapezoidal rule rings.
        f".options method=gear trtol=1 itl4=100 reltol={_RELATIVE_ERROR:g} vntol=1e-9",
        # ngspice adds 1e-20 gmin to every divisor. Nothing else in this circuit uses gmin.
        f".options chgtol={charge:g} abstol={current:g} gmin=1e-280",
        # The first step follows the first number and has no error control, so it is kept tiny.
        f".tran {longest * 1e-8:g} {stop_time!r} 0 {longest:g} uic",
    ]


def report(count: int, stop_time: float, watch_domain: bool) -> list[str]:
    """A script that runs the analysis, and prints the voltages only if they can be trusted."""
    nodes = [f"x{k}" for k in range(count)]
    trusted = f"(vecmax(time) >= {stop_time * (1 - 1e-9):.12g})"
    if watch_domain:
        trusted += " and (vecmax(bad) < 0.5)"
    return [
        *(f".save v({node})" for node in nodes + ["bad"] * watch_domain),
        ".control",
        "set numdgt=15",
        f"stop after {_MAX_STEPS}",
        "run",
        f"if {trusted}",
        "  setplot new",  # so that the waveforms keep their names
        "  let last = length(tran1.time) - 1",
        *(f"  let {node} = tran1.{node}[last]\n  print {node}" for node in nodes),
        "  if $?batchmode\n    quit 0\n  end",
        "else",
        "  echo Error: the flow diverged or was too stiff or stuck at a kink or left the domain",
        "  if $?batchmode\n    quit 1\n  end",
        "end",
        ".endc",
        ".end",
    ]
