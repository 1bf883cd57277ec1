"""Time as it is really logged, and commands as they are really sent.

The plant runs in continuous time, so each log has one true model at any period.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

from pfdeepo_ros.data import Log, LogError, read_log
from pfdeepo_ros.data.logs.alignment import align
from pfdeepo_ros.data.logs.rows import link

T, COUNT = 0.02, 1000
PLANT = np.array([[0, 1, 0], [-4, -1, 5], [0, 0, 0.0]])  # d[p, v, u]/dt
TICKS = T * np.arange(COUNT)


def noise(count=COUNT, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def jitter(size, seed=1, count=COUNT):
    return T * np.random.default_rng(seed).uniform(0, size, count)


def respond(times, sent, commands):
    """Return the states at some times, under commands that each act from when they are sent."""
    poles, V = np.linalg.eig(PLANT)
    moments, inverse = np.r_[sent, times], np.linalg.inv(V)
    z, now, X = np.zeros(3), moments.min(), np.zeros((len(times), 2))
    for i in np.argsort(moments, kind="stable"):
        z, now = (V @ (np.exp(poles * (moments[i] - now)) * (inverse @ z))).real, moments[i]
        if i < len(sent):
            z[2] = commands[i]
        else:
            X[i - len(sent)] = z[:2]
    return X


U = noise()
X = respond(TICKS, TICKS, U)


def table(path, columns, names="time_s,p,v,u"):
    np.savetxt(path, np.column_stack(columns), "%.17g", ",", header=names, comments="")
    return path


def messages(heard, states, sent, commands, stamps=np.nan, pieces=1, rate=None):
    """Return the log of two topics. Messages of one time keep the order of their true times."""
    rows = np.full((len(heard) + len(sent), 5), np.nan)
    rows[:, 0] = np.r_[heard, sent]
    rows[: len(heard), 1], rows[: len(heard), 2:4], rows[len(heard) :, 4] = stamps, states, commands
    return from_rows(rows[np.argsort(rows[:, 0], kind="stable")], pieces, rate)


def from_rows(rows, pieces=1, rate=None):
    log = Log("log", ("p", "v"), ("u",), 0, is_bag=True, timed=True)
    log.batches = link(log, align(log, np.array_split(rows, pieces), rate))
    return log


def check(log, least, period=T, error=1e-6, breaks=0):
    """Demand long chains, and a least-squares model whose [A − I, B] is near the true one."""
    _, x, u, x_next = map(np.concatenate, zip(*log, strict=True))
    assert len(x) >= least
    assert (x[1:] != x_next[:-1]).any(axis=1).sum() <= breaks
    assert log.period == pytest.approx(period, rel=0.01)
    true = expm(PLANT * period)[1] - [0, 1, 0]
    found = np.linalg.lstsq(np.hstack((x, u)), (x_next - x)[:, 1], rcond=None)[0]
    assert np.abs(found - true).max() < error * np.abs(true).max()


@pytest.mark.parametrize("tick", [0.016, 0.019, 0.0083, 0.003, 0.025, 0.05, 0.2])
def test_rounded_times_lose_nothing(tmp_path, tick):
    path = table(tmp_path / "a.csv", [tick * np.floor(TICKS / tick + 0.3), X, U])
    check(read_log(path, ["p", "v"], ["u"]), COUNT - 1)


@pytest.mark.parametrize("share", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("delays", [0, 0.6])
def test_lost_rows_are_not_taken_for_rounding_or_jitter(tmp_path, share, delays):
    kept = np.random.default_rng(2).random(COUNT) > share
    path = table(tmp_path / "a.csv", [(TICKS + jitter(delays))[kept], X[kept], U[kept]])
    log, whole = read_log(path, ["p", "v"], ["u"]), (kept[1:] & kept[:-1]).sum()
    check(log, whole * (0.8 if delays else 1), breaks=COUNT)


@pytest.mark.parametrize("size", [0.3, 0.9])
def test_rows_that_were_only_logged_late_are_kept_as_they_are(tmp_path, size):
    log = read_log(table(tmp_path / "a.csv", [TICKS + jitter(size), X, U]), ["p", "v"], ["u"])
    check(log, COUNT - 2, breaks=size > 0.5)  # at an end, a very late row may be after a gap
    assert "evenly spaced" in log.notes[0]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("delays", "lost"), [(0, 0), (0.5, 0), (0.5, 0.1)])
def test_a_recorder_that_stalls_and_catches_up_keeps_the_period(tmp_path, seed, delays, lost):
    rng, times = np.random.default_rng(seed), TICKS + jitter(delays, seed)
    times[rng.choice(COUNT, 12)] += T * rng.uniform(1, 30, 12)
    times = np.maximum.accumulate(times - TICKS / 20) + TICKS / 20  # a backlog drains 20× as fast
    kept = rng.random(COUNT) >= lost
    log = read_log(table(tmp_path / "a.csv", [times[kept], X[kept], U[kept]]), ["p", "v"], ["u"])
    check(log, COUNT / 2, error=0.1 if lost else 1e-6, breaks=COUNT)  # a backlog hides a loss


@pytest.mark.parametrize("times", [TICKS + jitter(0.9), np.cumsum(T / 2 + jitter(1))])
def test_rows_that_were_truly_uneven_are_resampled(tmp_path, times):
    path = table(tmp_path / "a.csv", [times, respond(times, times, U), U])
    check(log := read_log(path, ["p", "v"], ["u"]), COUNT - 15, error=0.02)
    assert "resampled" in log.notes[0]


@pytest.mark.parametrize("other", [X + 1e-3 * noise((COUNT, 2)), X + 5, noise((COUNT, 2))])
def test_of_several_devices_in_one_table_the_first_is_read(tmp_path, other):
    rows = [np.repeat(5e6 + 1e6 * TICKS, 2), np.hstack((X, other)).reshape(-1, 2), np.repeat(U, 2)]
    log = read_log(table(tmp_path / "a.csv", rows, "TimeUS,p,v,u"), ["p", "v"], ["u"])
    check(log, COUNT - 1)
    assert +log.left_out == {"repeated": COUNT}


@pytest.mark.parametrize("offsets", [[0, 30, 70], [0, 0, 0], [0, 200, 400, 600]])
@pytest.mark.parametrize("apart", [1e-4, 1])
def test_more_devices_that_are_logged_one_after_another(tmp_path, offsets, apart):
    each = len(offsets)
    states = X[:, None] + apart * noise((COUNT, each, 2)) * np.sign(range(each))[:, None]
    rows = [(5e6 + 1e6 * TICKS[:, None] + offsets).ravel(), states.reshape(-1, 2), U.repeat(each)]
    check(read_log(table(tmp_path / "a.csv", rows, "TimeUS,p,v,u"), ["p", "v"], ["u"]), COUNT - 1)


@pytest.mark.parametrize("order", [(1, 2, 3), (3, 1, 2)])
def test_an_export_whose_empty_cells_were_filled_from_above(tmp_path, order):
    rows, row = [], np.zeros(4)
    for sample in np.column_stack((TICKS, X, U)):
        for place, column in enumerate(order):
            row[[0, column]] = sample[0] + 4e-4 * place, sample[column]
            rows.append(row.copy())
    check(read_log(table(tmp_path / "a.csv", [rows]), ["p", "v"], ["u"]), COUNT - 1)


@pytest.mark.parametrize("merged", [0.1, 0.5, 0.97])
def test_an_export_in_which_only_some_rows_are_merged(tmp_path, merged):
    rows, apart = [], np.random.default_rng(3).random(COUNT) > merged
    for t, x, u, split in zip(TICKS, X, U, apart, strict=True):
        rows += [[t, *x, np.nan], [t + 1e-3, np.nan, np.nan, u]] if split else [[t, *x, u]]
    check(read_log(table(tmp_path / "a.csv", [rows]), ["p", "v"], ["u"]), COUNT - 1)


@pytest.mark.parametrize("pieces", [1, 40])
@pytest.mark.parametrize("hold", [(1, 3), (1, 60), (10, 20), (400, 450)])
def test_a_command_stands_until_the_next(pieces, hold):
    k = np.cumsum(np.r_[0, np.random.default_rng(4).integers(hold[0], hold[1] + 1, COUNT)])
    k = k[k < COUNT]
    states = respond(TICKS, TICKS[k], U[k])
    check(messages(TICKS, states, TICKS[k] + 1e-3, U[k], pieces=pieces), COUNT - 1)


@pytest.mark.parametrize("hold", [(2, 8), (2, 30), (15, 25), (50, 150)])
def test_the_last_change_stands_to_the_end(hold):
    k = np.cumsum(np.r_[0, np.random.default_rng(0).integers(*hold, COUNT)])
    k = k[k < 600]
    log = messages(TICKS, respond(TICKS, TICKS[k], U[k]), TICKS[k] + 1e-3, U[k])
    check(log, COUNT - 1)
    assert "hold until the next" in log.notes[0]


def test_a_command_that_nearly_always_changes_is_told_from_one_that_is_sometimes_lost():
    k = np.flatnonzero(np.random.default_rng(5).random(COUNT) < 0.92)
    sent = TICKS[k] + 1e-3
    check(messages(TICKS, respond(TICKS, TICKS[k], U[k]), sent, U[k]), COUNT - 2)
    check(messages(TICKS, X, sent, U[k]), (np.diff(k) == 1).sum(), breaks=COUNT - len(k))


@pytest.mark.parametrize("each", [2, 2.7, 10])
def test_faster_commands_give_their_mean(each):
    sent = np.arange(0, TICKS[-1] + T, T / each)
    commands = noise(len(sent))
    log = messages(TICKS, respond(TICKS, sent, commands), sent + 2e-4, commands)
    check(log, COUNT - 2, error=0.02)


@pytest.mark.parametrize("step", [0.0207, 0.033, 0.047])
def test_commands_on_a_clock_of_their_own_lose_nothing(step):
    sent = np.arange(0, TICKS[-1] + T, step)
    sent += jitter(0.5, count=len(sent))
    commands = noise(len(sent))
    log = messages(TICKS, respond(TICKS, sent, commands), sent, commands)
    check(log, COUNT - 3, error=0.02)


def test_slower_commands_set_the_period_unless_a_rate_is_given():
    log = (TICKS, respond(TICKS, TICKS[::5], U[::5]), TICKS[::5] + 1e-3, U[::5])
    check(slow := messages(*log), COUNT // 5 - 1, period=5 * T)
    assert "--rate" in slow.notes[0]
    check(messages(*log, rate=50), COUNT - 1)


@pytest.mark.parametrize("each", [2.5, 3.5])
def test_slower_commands_that_fall_between_the_states_do_not_set_the_period(each):
    sent = np.arange(0.003, TICKS[-1] + T, each * T)
    commands = noise(len(sent))
    check(messages(TICKS, respond(TICKS, sent, commands), sent, commands), COUNT - 3, error=0.02)


@pytest.mark.parametrize("hold", [25, 100])
def test_a_few_steps_of_equal_length_do_not_set_the_period(hold):
    sent, levels = TICKS[::hold], U[::hold]
    log = (TICKS, respond(TICKS, sent, levels), sent + 1e-3, levels)
    check(messages(*log), COUNT - 1)
    check(messages(*log, rate=50 / hold), len(sent) - 1, period=hold * T)


@pytest.mark.parametrize("stamps", [np.nan, 9 + TICKS])
def test_a_recorder_that_hears_late_loses_nothing(stamps):
    check(messages(TICKS + jitter(0.45), X, TICKS + 1e-3 + jitter(0.45, 2), U, stamps), COUNT - 1)


BURSTS = 0.1 * np.ceil(TICKS / 0.1 - 1e-6) + 1e-5 * ((np.arange(COUNT) - 1) % 5)


def test_samples_that_are_heard_in_bursts(tmp_path):
    check(read_log(table(tmp_path / "a.csv", [BURSTS, X, U]), ["p", "v"], ["u"]), COUNT - 1)
    check(messages(BURSTS, X, BURSTS + 5e-6, U), COUNT - 2)
    check(messages(BURSTS, X, TICKS + 1e-3, U, 9 + TICKS), COUNT - 3, error=0.02)


def test_short_captures_are_not_taken_for_bursts(tmp_path):
    X = respond(times := TICKS + 10 * (np.arange(COUNT) // 20), times, U)
    log = read_log(table(tmp_path / "a.csv", [times, X, U]), ["p", "v"], ["u"])
    check(log, COUNT - 50, breaks=49)


def test_true_stamps_under_jitter_are_resampled_alike_in_any_blocks():
    times = TICKS + jitter(0.8)
    log = (times + 1e-3, respond(times, times, U), times + 1.1e-3, U, 9 + times)
    check(messages(*log), COUNT - 3, error=0.02)
    check(messages(*log, pieces=4), COUNT - 3, error=0.02)


@pytest.mark.parametrize("stamps", ["none", "fine", "coarse"])
@pytest.mark.parametrize("tick", [0.05, 0.1])
def test_a_coarse_clock_that_gives_many_messages_one_time(stamps, tick):
    rows = np.full((2 * COUNT, 5), np.nan)
    rows[:, 0] = tick * np.floor((np.repeat(TICKS, 2) + np.tile([1e-6, 4e-3], COUNT)) / tick)
    rows[::2, 1] = 9 + {"none": np.nan, "fine": TICKS, "coarse": rows[::2, 0]}[stamps]
    rows[::2, 2:4], rows[1::2, 4] = X, U
    check(from_rows(rows), COUNT - 1)
    by_topic = rows[np.lexsort((np.isnan(rows[:, 2]), rows[:, 0]))]
    check(from_rows(by_topic), COUNT - 6, error=0.02)


def test_a_lost_or_paused_command_does_not_stand():
    kept = np.ones(COUNT, dtype=bool)
    kept[[100, 200, 300]] = kept[400:900] = False
    check(messages(TICKS, X, TICKS[kept] + 1e-3, U[kept]), 490, breaks=4)
    log = messages(TICKS + jitter(0.45), X, (TICKS + 1e-3 + jitter(0.45, 2))[kept], U[kept])
    check(log, 485, breaks=8)


def test_an_old_reading_is_left_out_but_a_coarse_sensor_at_rest_is_not():
    stale = X.copy()
    stale[500] = stale[499]
    check(log := messages(TICKS, stale, TICKS + 1e-3, U), COUNT - 3, breaks=1)
    assert +log.left_out == {"repeated": 2}
    (batch,) = messages(TICKS, X.round(1), TICKS + 1e-3, U)
    assert_array_equal(batch.states, X.round(1)[:-1])


def test_no_transition_crosses_a_reset_of_the_simulator():
    rows = np.full((3 * COUNT, 5), np.nan)
    rows[:, 0] = np.repeat(TICKS, 3) + np.tile([0, 1e-4, 1e-3], COUNT)
    rows[:, 1] = np.repeat(9 + TICKS % 10, 3)
    rows[::3, 2], rows[1::3, 3], rows[2::3, 4] = *X.T, U
    check(log := from_rows(rows), COUNT - 2, breaks=1)
    assert +log.left_out == {"disorder": 1}


@pytest.fixture
def split(tmp_path):
    """A file per topic, as PX4's: each begins at a time of its own."""
    micros = np.round(7e6 + 1e6 * TICKS)
    return [
        table(tmp_path / "log_state_0.csv", [micros, X, 0 * U], "timestamp,p,v,x"),
        table(tmp_path / "log_motor_0.csv", [micros[9:] + 400, U[9:], U[9:]], "timestamp,u,x"),
    ]


@pytest.mark.parametrize(
    "names", [("p", "v", "u"), ("2", "3", "u"), ("p", "log_state_0:3", "motor_0:x")]
)
def test_files_are_joined_by_time(split, names, monkeypatch):
    monkeypatch.setattr("pfdeepo_ros.data.table.block.BLOCK_ROWS", 300)
    check(log := read_log(split, names[:2], names[2:]), COUNT - 10)
    assert log.rate == pytest.approx(50)


@pytest.mark.parametrize(
    ("command", "options", "words"),
    [
        ("x", {}, "write log_state_0:x or log_motor_0:x"),
        ("w", {}, "state_0.csv: no column 'w'.*motor_0.csv: no column 'w'"),
        ("4", {}, "motor_0.csv gives none of the columns"),
        ("u", {"time": "none"}, "no time to be joined by"),
    ],
)
def test_files_that_cannot_be_joined(split, command, options, words):
    with pytest.raises(LogError, match=words):
        list(read_log(split, ["p", "v"], [command], **options))


def test_files_of_different_runs_are_refused(split):
    table(split[1], [9e9 + 1e6 * TICKS, U], "timestamp,u")
    with pytest.raises(LogError, match="do not overlap"):
        list(read_log(split, ["p", "v"], ["u"]))


def test_a_stated_rate_overrules_the_guess_of_microseconds(tmp_path):
    path = table(tmp_path / "a.csv", [5e6 + 5000 * np.arange(COUNT), X, U], "timestamp,p,v,u")
    logs = [read_log(path, ["p", "v"], ["u"], rate=rate) for rate in (None, 0.2)]
    assert_allclose([next(iter(log)).times[1] for log in logs], [5e-3, 5000])
    assert [log.timed for log in logs] == [True, False]


def test_an_empty_column_is_named(tmp_path):
    path = table(tmp_path / "a.csv", [TICKS, X * [1, np.nan], U])
    with pytest.raises(LogError, match="the column 'v' is empty"):
        list(read_log(path, ["p", "v"], ["u"]))
