"""Every threshold of the controller, with its reason. None of them is the user's to guess."""

from typing import NamedTuple


class Duration(NamedTuple):
    """A length of time that is long enough both for the statistics and for the robot."""

    samples: int
    seconds: float
    most: int = 10**9
    """Samples that are ample, however short a time they take."""

    def at(self, rate: float) -> int:
        """Return it in periods."""
        return min(max(self.samples, round(self.seconds * rate)), self.most)


# Evidence, wherever it is weighed

CERTAIN = 3.0
"""Standard deviations that noise seldom reaches: beyond them, an effect is taken for real."""
FEW_SAMPLES = 8
"""The fewest samples that show anything, such as a load or a sensor's noise."""
IN_A_ROW = 4
"""Outliers, or rises of the cost to go, of which a tap does not give so many in a row."""
NEGLIGIBLE = 0.01
"""Of a signal's motion: what may go unexplained, or be noise, with no harm."""
WORSE = 1.1
"""The ratio of two laws' costs that counts, as each is only as exact as the model."""
CLEARLY = 1.25
"""The factor by which a cost, a margin or an input gain must be off before a law goes for it."""
ATTEMPTS = 4
"""How often a law, a load model or an excitation is tried before the controller gives up."""

# The memory

POLES = (0.0, 0.0, 0.0, 0.0, 0.5, 0.5, 0.75, 0.75, 0.88, 0.88, 0.94, 0.94)
"""Plain delays alone span too little at a high rate: a slow mode would look like a wall."""
DELAYS = POLES.count(0.0)
"""The stages that are plain delays, which a gap of unknown length spoils outright."""
LONGEST_GAP = 50
"""Periods. After a longer gap the memory holds nothing of use, and starts again."""
LEAK = 1e-6
"""In analysis a PID's integrator leaks this much per step, so that an idle one is stable."""

# Identification

RESOLUTION = 1e-11
"""Of a signal's size: anything smaller is rounding, not information."""
RIDGE = 1e-6
"""Of each column's size. A velocity computed from positions is an exact function of the memory."""
PRECISION = 3e-5
"""Of each state's size. An order earns nothing by predicting better than this."""
ORDER_HURDLE = 15.0
"""The χ² that history must gain beyond BIC, which is too eager on a few dozen samples."""
ORDER_WORTH = 0.1
"""History must also remove about this share of the variance that the state alone leaves."""
LINEARITY = 0.03
"""No real plant is linear to better than a few per cent of its motion."""
REVIEW_GROWTH = 1.25
"""The order and the law are thought over each time the data grow by this factor."""
SEARCH_GROWTH = 1.1
"""Until a law has passed, the search for one is repeated this often."""
SELDOM = 0.4
"""A sensor whose step jumps in a smaller share of the samples may misfit more when it does."""
POOL = 4000
"""The first samples are kept, so that each review can screen them anew. This bounds them."""
TOO_MANY = 0.1
"""The share of rejected samples from which the order is chosen on all of them."""
SETTLED = 300
"""Hidden states belong to the robot and not to the moment: after this many samples without need
of one, a live loop stops looking. No more than this many wait to enter the data."""
SETTLED_CLEARLY = 50
"""This many do if the history predicts no better than chance, and a gain has passed."""
SETTLED_LOG = 50_000
"""The same for a log, which may begin with a long rest."""
BLOCK = 16
"""With history, samples enter the model this many at a time, or more."""
BLOCK_SHARE = 0.03
"""Fewer than this share of the data would hardly change it."""
NEWS = 0.5
"""Of the mean leverage. Below it a sample adds no knowledge to a model with history, and a great
many such would teach it the friction and the encoder steps of a robot that barely moves."""
USUAL = 0.25
"""Surprise is a sample's misfit as a share of the outlier bar: about 0.07 for a good sample, and
capped at 1. The CUSUM sums what exceeds this."""
ALARM = 8.9
"""The CUSUM of twelve outliers in a row, or of a longer stretch of poor fits."""
ALARM_WITH_HISTORY = 45.0
"""Sixty outliers: a tap on a hidden mode rings for dozens of samples."""
WAKE = 12
"""The samples after a kick that may teach a model with history that such a jump is real."""
KICKS = 12
"""The kicks that are remembered, so that laws can be compared on them."""
LOAD_STEP = 2.0
"""Standard deviations by which a block of samples must all miss, to show a new load."""
UNEXPLAINED = 0.25
"""A state is not reached if less than this share of its motion is explained: chance does that."""
RESTLESS = 128
"""An error that will not close may be a new load too small to look like an outlier. The load is
fitted afresh after this many samples outside γ, and again each time that count doubles."""
MOST_RESTLESS = 512
"""The count then starts again from half of this, as under a moving setpoint it has no end."""

# The load model

LOAD_FILTER = Duration(4, 0.04)
"""The time constant of each of its two poles: the second difference of an encoder needs them."""
LOAD_DATA = Duration(60, 1.5)
"""For how long a joint must have slid before its fit is used: about one move."""
LOAD_MEMORY = 40
"""The moves that the fit remembers, so that it follows wear and a new tool."""
LOAD_RIDGE = 1e-3
"""Of each term's square. Over a few moves the terms are nearly collinear."""
SLIDING = 0.9
"""The filtered sign of the velocity from which a joint has been sliding one way."""
CREEP = 0.05
"""Of the fastest joint's speed: a slower one may be stuck, and only creep."""
SLIP = 0.005
"""Of a joint's RMS speed: where friction turns round. Wider, and the joint stops short."""

# Design

LEAST_CONFIDENCE = 4.0
"""Standard deviations of the model's error that a gain must bear, however few the states."""
WORTHWHILE = 0.02
"""A proof costs several steps, so it is spent at once only on a change of this share of the gain
or, with history, of the cost."""
STEPS_PER_SMALL_CHANGE = 50
"""Smaller changes of a static gain are offered this often."""
REFUSALS_BEFORE_RESTART = 3
"""By then the candidate may have run past gains that the data would validate."""
STRIDE = 25
"""While the candidate stays close to the gain, it takes this many samples' steps as one."""
DISK_MARGIN = 0.3
"""The default floor with history: a gain margin of 1.35 together with 17° of phase."""
BACK_OFF = 10**0.5
"""Each gentler design makes the command this much dearer. A rollback takes two such steps."""
MOST_MULTIPLIER = 1e9
"""The largest multiple of R: enough to undo any r that is merely tiny."""
HINTED = 3
"""The stages on which a gain must keep a margin while there is a mere hint of history."""
NOISIER = 2.0
"""A gain that does as well as a history may still cost this many times as much at rest."""
RETREAT = 0.5
"""The share of the first gain below which a gain is a retreat that needs a second opinion."""
RIVAL = 6
"""The stages of the model that gives it."""
CHATTER = 0.15
"""Of an input's range: the most that a law with history may spend on noise, as an RMS."""
BUZZ = 0.0055
"""Of an input's range: with `joints`, the RMS change per period from which one hears the law."""
ARM_RESERVE = 1.5
"""With `joints`, the design aims at this many times the floor: inertia changes with the pose."""
INTEGRAL_SHARE = 0.3
"""Of the loop's bandwidth: the integral's rate. More would eat into the margins."""
DEADBAND = 1.0
"""Standard deviations of the error at rest, within which the integral stands and cannot hunt."""
DITHER_WEIGHT = 1e-3
"""The share of Q and R that the dither's proof puts on the memory, which needs some."""
EVIDENT_GROWTH = 5.0
"""A running loop that the model lets grow by e to this power over the data refutes the model."""
AMPLE_LOAD_SAMPLES = 100
"""With fewer, a trim in use is likely better than a new one."""

# Rest and excitation

REST = Duration(50, 1.0, 250)
"""How long the rest is measured for the `auto`s."""
QUANTUM = 1e-5
"""Of the fence's width: the least scale, for a sensor that reads a constant."""
SAMPLES_PER_REGRESSOR = 3
"""The fewest with which a model with history is designed on."""
GATHER = Duration(400, 3.0, 1000)
"""The least excitation for a law with history: the slow stages need time to tell."""
EXCITE_LIMIT = Duration(600, 12.0)
"""With history, the default `excitation_limit` stretches to this."""
FIRST_LEVEL = 0.01
"""Of half an input's range: where `excitation_std: auto` starts."""
BLIND_LEVEL = 0.06
"""It grows no further while no model tells where that leads, nor while nothing responds, so
that a drive that comes on is not struck."""
TOP_LEVEL = 0.2
"""Beyond this the limits would clip the noise, and the first law with it."""
DOUBLING = Duration(25, 0.25)
"""The time in which it doubles: slow enough to see the answer."""
AMPLE_EFFECT = 1000.0
"""An input is shaken enough when its effect on x⁺ is this many times the noise's variance."""
ROOM = 0.3
"""Of the way to the fence: how far the shaking may take the state."""
HUSH = 0.75
"""Of the way to the fence: whatever took the state there, the shaking has faded out by then."""
BURST = 0.25
"""When nothing responds: the share of the limit that the next try lasts, and of the time waited
so far that it waits."""
COLOUR = 0.9
"""The pole of the slow half of that noise. White noise alone hardly moves a slow plant."""

# The monitor

TRIAL = Duration(150, 2.0)
"""How long a new law is compared with the last good one before it counts as good itself."""
LUCK = 2.5
"""What is added to WORSE for a single tap, and less of it the more there were."""
EVIDENCE = 24
"""The halves of a trial's length over which costs are remembered."""
SWINGS = 5
"""This many regular swings that do not die away are an oscillation."""
SWING_SAMPLES = 24
"""They must also span this many samples, which chance does not fill with a pattern."""
SWING_DECAY = 0.85
"""A swing of this share of the one a cycle earlier is not dying away."""
SWING_JITTER = 0.3
"""The share by which its length may differ from that one's."""
SWING_SIGMAS = 10.0
"""Smaller swings, in standard deviations of the command at rest, are noise."""
FLIPS = 3
"""From limit to limit: a tap takes a bold law there and back, but not on and on."""
GLANCE = Duration(3, 0.02)
"""How often the monitor does its dearer sums, and the learner gets a job."""
ABOVE_NOISE = 30.0
"""Only rises from this many times the cost to go at rest count."""
NEAR_FENCE = 0.5
"""Of the way to the fence: a rising cost to go beyond this is a run for it."""
EXPLOSION = 1000.0
"""With no fence near, it is one once the cost has grown by this factor after those glances."""
CALMER = 0.7
"""If a rollback leaves this share of an oscillation or more, its cause lay outside."""

# The runtime

HOLDING = Duration(20, 0.4)
"""The blocks in which the holding command is averaged: longer than a tap's answer."""
HOLDING_BLOCKS = 5
"""Their median is taken, so two may be spoilt."""
HANDOVER = 0.8
"""The factor per step by which the difference between two laws' commands fades after a switch."""
MOVE = Duration(150, 3.0)
"""After a new setpoint, misfits are put down to the new pose for this long."""

# A setpoint that moves

STREAM = Duration(12, 0.25)
"""Changes of the setpoint that are no further apart than this belong to one motion."""
STREAM_CHANGES = 3
"""Fewer are steps."""
EVEN = 0.1
"""If those differ by less than this share, the motion has begun at full speed."""
REACHABLE = 1e-3
"""Directions that the inputs move less than this, beside the easiest, are not followed."""
TRACKING_EFFORT = 1e-3
"""The share of the cost that the feedforward pays on all but the states that it can hold."""
ROLL_OFF = 4
"""The power of the frequency by which references are expected to fade beyond the loop's band."""
WORST_TRACKING = 1.4
"""Times the reference: the largest error allowed. A feedback that lags does about as badly."""
FASTEST_REFERENCE = 3.0
"""Hz. That must hold up to here, which is as fast as a robot's trajectories get."""
BEYOND_BAND = 10.0
"""But for a slow plant only up to this many times its own band."""
FILTER_STEP = 2.5
"""Each more exact one passes at least this many times the noise of the last."""
LOUDEST = 300.0
"""And none more than this many times what the feedback would."""
NOISE_FADING = 0.97
"""The factor per step by which a rough patch in the reference, or its jitter, is forgotten."""
SIGNAL_FADING = 0.99
"""The same for the size of the motion, which must outlast its turning points."""
PAIR_FADING = 0.999
"""The same for the evidence that one entry is another's rate, which must outlast a whole move."""
RATE_FIT = 0.05
"""An entry is another's rate if it leaves less than this share of that one's motion, squared."""
PARTNER_FIT = 0.6
"""The same for a joint's own velocity, which need only be given: setpoints may come very late."""

# The fence

START_ROOM = 0.05
"""Of the fence's width: the room that a robot gets which began outside."""
STRETCHES = Duration(3, 0.05), Duration(12, 0.25), Duration(40, 1.0)
"""Beyond the fence, the state's peaks are compared over stretches of these lengths."""
ESCAPES = 3
"""This many stretches in a row with no sign of a return are a runaway."""
SLOWING = 0.95
"""A peak that grows by less than this share of its last growth is being braked."""
RETURNING = 0.01
"""One that falls by this share of itself is on its way back."""
FLIGHT = 1.5
"""Of the way to the fence. Nearer, only the longest stretch decides: a pole is caught by first
running under it."""

# Off the control path

BACKLOG = 10_000
"""The transitions that may wait for a learner that cannot keep up. Older ones are dropped."""
