"""What `pfdeepo fit --report` draws. Needs Matplotlib."""

from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.trace import Series
from pfdeepo_ros.data import Log
from pfdeepo_ros.data.fit import Fit, History
from pfdeepo_ros.data.fit.old_law import logged_law
from pfdeepo_ros.data.fit.verdict import Grounds
from pfdeepo_ros.report import Report, loop_panels, model_panels, prediction_panels, run_panels


def report(
    log: Log, result: Fit, history: History, summary: str, s: Settings, rate: float | None
) -> Report:
    """Return the report on a log, whether or not its law was validated."""
    trace = history.trace(log, rate)
    trace.settings = {name: s.as_dict()[name] for name in ("q", "r", "delay")}
    if result.setpoint is not None:
        trace.settings["setpoint"] = result.setpoint.tolist()
    if result.vouched and result.gamma is not None and result.state_scale is not None:
        trace.settings |= {"gamma": result.gamma, "state_scale": result.state_scale.tolist()}
    panels = []
    if result.grounds is not None:
        model, _, samples, prediction, rivals = result.grounds
        if prediction is not None:
            measured = Series(samples.times * log.seconds(rate), samples.z[:, -model.n :])
            panels += prediction_panels(
                trace, measured, prediction.simulated, prediction.steps, prediction.error
            )
        others = [(rival.model, rival.delay) for rival in rivals]
        panels += model_panels(trace, model, s.delay, others, rate)
        panels += loop_panels(trace, model, _laws(result, result.grounds, s), s, rate)
    title = f"pfdeepo fit {log.path.name}"
    return Report(title, summary, panels + run_panels(trace), (), trace.settings)


def _laws(result: Fit, grounds: Grounds, s: Settings) -> dict[str, Law]:
    """Return the old law, and each that the fit prints or writes."""
    laws: dict[str, Law | None] = {"old, as given": Law.first(s)}
    if not Law.first(s).feedback.any():
        laws = {"old, from the log": logged_law(grounds.samples, grounds.model, s)}
    laws["new" if result.vouched else "new, NOT validated"] = grounds.law
    if result.gain_is == "static":
        laws["static gain"] = Law.static(result.gain, s.delay)
    if result.first is not None and result.first.stages:
        laws["initial PD"] = result.first
    elif s.delay and result.gain_is == "law":
        laws["initial gain"] = result.first
    return {name: law for name, law in laws.items() if law}
