"""Every internal threshold of the controller, with its reason. Users never need to set them.

docs/method.md explains the terms. The "cost to go" is ξᵀPξ, the cost still to come from a state.
"""

from typing import NamedTuple


class Duration(NamedTuple):
    """The longer of a number of samples (for the statistics) and of seconds (for the robot)."""

    samples: int
    seconds: float
    most: int = 10**9
    """The cap in samples, which applies at high rates."""

    def at(self, rate: float) -> int:
        """Return the duration in periods."""
        return min(max(self.samples, round(self.seconds * rate)), self.most)


class Growth(NamedTuple):
    """A factor by which the data must grow before slow work is done again."""

    factor: float

    def after(self, samples: float) -> float:
        """Return the samples at which work that was done at so many is due again."""
        return self.factor * samples

    def wait(self, samples: float) -> float:
        """Return how many more that takes."""
        return (self.factor - 1) * samples

    def is_due(self, then: float, now: float) -> bool:
        """Tell whether the data have grown that much, or have been dropped."""
        return not then <= now < self.after(then)


# Used in several places

CERTAIN = 3.0
"""An effect beyond this many standard deviations counts as real, as noise rarely gets that far."""
FEW_SAMPLES = 8
"""The fewest samples from which a mean or a noise level can be estimated usefully."""
IN_A_ROW = 4
"""Consecutive outliers, or rises of the cost to go, that count as a trend. One push gives fewer."""
NEGLIGIBLE = 0.01
"""Noise or prediction error below this fraction of a signal's motion does no harm."""
WORSE = 1.1
"""One law counts as worse than another above this cost ratio. The model is no more accurate."""
ATTEMPTS = 4
"""Tries of a law, a load model or an excitation. A fault that outlasts them needs the user."""

# History

POLES = (0.0, 0.0, 0.0, 0.0, 0.5, 0.5, 0.75, 0.75, 0.88, 0.88, 0.94, 0.94)
"""The pole of each stage. The low-pass stages reach further back than delays do: at a high rate,
delays alone cover too short a time to show a slow mode."""
DELAYS = POLES.count(0.0)
"""The number of stages that are plain delays. After a gap, they need as many samples to refill."""
LONGEST_GAP = 50
"""Periods without a state after which the history is too old to interpolate, and restarts."""
LEAK = 1e-6
"""In analysis only, an integrator decays by this much per step, so that an unused one is stable."""

JOINT_HISTORY = 2
"""With `joints`, a history has at least this many stages, for the command's delay and the motor's
lag. The noise of play and friction can hide the second, and a law without it may be unstable."""
LIMB = 8
"""A robot with more joints than this is learned limb by limb. A smaller one is quick as a whole."""
LIMB_HISTORY = 3
"""A limb's model may have this many stages even where the whole robot's ξ has no room for them."""

# Identification

RESOLUTION = 1e-11
"""Variation below this fraction of a signal's size is rounding error, not information."""
RIDGE = 1e-6
"""Regularisation, as a fraction of each column's size. Without it, a velocity that is computed from
positions depends exactly on the history, and makes the fit singular."""
PRECISION = 3e-5
"""More stages get no credit for prediction errors below this fraction of a state's size. On
noise-free data they would otherwise be chosen to fit rounding errors."""
ORDER_HURDLE = 15.0
"""The χ² that history must gain on top of BIC's penalty, which is too low for few samples."""
ORDER_WORTH = 0.1
"""History must also cut the prediction error's variance by about this fraction to be worthwhile."""
LINEARITY = 0.03
"""An error below this fraction of the motion is no outlier, as no real plant is more linear."""
REVIEW = Growth(1.25)
"""The number of stages and the law are reviewed each time the data grow by this factor. A review is
slow, and less new data would rarely change its result."""
SEARCH = Growth(1.1)
"""The same until a law has passed. It is smaller, because the robot is being shaken."""
GAIN_RESERVE = 1.25
"""A measured input gain may be off by this factor, so a law must also be stable that far beyond."""
SELDOM = 0.4
"""A coarse encoder has all its noise in the samples where its count jumps. If their fraction is
below this, their outlier limit is raised in proportion until a law has passed."""
POOL = 4000
"""The first samples are stored, so that each review can screen them again. This caps the memory."""
TOO_MANY = 0.1
"""If more than this fraction of samples is rejected, the model is at fault and not the samples, so
the number of stages is chosen on all of them."""
SETTLED = 300
"""A running loop stops looking for history after this many samples show no need, because hidden
states do not come and go. It also caps the samples that wait to enter the data."""
SETTLED_CLEARLY = 50
"""This many samples are enough if a gain has passed and history predicts no better than chance."""
SETTLED_LOG = 50_000
"""`SETTLED` for a log, which may begin with a long rest."""
BLOCK = 16
"""A model with history is slow to update, so it takes at least this many samples at a time."""
BLOCK_SHARE = 0.03
"""A block also holds at least this fraction of the data. Less would hardly change the model."""
NEWS = 0.5
"""A model with history skips samples below this fraction of the mean leverage. They add little, and
many of them would teach it the friction and quantisation of a robot that barely moves."""
USUAL = 0.25
"""The CUSUM's drift. It sums each sample's error as a fraction of the outlier limit (capped at 1),
minus this. A good sample scores about 0.07, so the sum stays near 0."""
ALARM = 8.9
"""The CUSUM that signals a change of plant: twelve outliers in a row, or a longer run of poor
predictions. One push gives fewer."""
ALARM_WITH_HISTORY = 45.0
"""The same with history: sixty outliers, as a push can make a hidden mode ring for dozens."""
WAKE = 12
"""This many samples after a push may enter a model with history, so that it learns that such a jump
is real motion and not sensor noise."""
KICKS = 12
"""The number of recent pushes on which laws are compared. With fewer, one push would decide."""
LOAD_STEP = 2.0
"""A block of samples that all miss by this many standard deviations shows a new load, even though
no single one is an outlier."""
UNEXPLAINED = 0.25
"""A state counts as unaffected by the inputs if the model explains less than this fraction of its
motion, which chance alone can do."""
RESTLESS = 128
"""A lasting error may be a new load too small to cause outliers. So the load is fitted again after
this many samples in a row outside γ, and each time that count doubles."""
MOST_RESTLESS = 512
"""While the setpoint moves, that count is halved here, or the refits would become ever rarer."""

# The load model

LOAD_FILTER = Duration(4, 0.04)
"""The time constant of the fit's two-pole filter. Unfiltered, encoder accelerations are noise."""
LOAD_DATA = Duration(60, 1.5)
"""How long a joint must have moved before its fit is used: about one move."""
LOAD_MEMORY = 40
"""The fit forgets over this many `LOAD_DATA`, about a minute, to follow wear or a new tool."""
LOAD_MATURE = 7
"""After this many `LOAD_DATA`, a fit has seen enough to be surprised. At twice that, it may replace
another."""
LOAD_RIDGE = 1e-3
"""Regularisation, relative to each term's square. Over a few moves the terms look much alike."""
SLIDING = 0.9
"""A joint counts as moving one way once the filtered sign of its velocity exceeds this. Around a
reversal, its friction is unknown."""
CREEP = 0.05
"""A joint below this fraction of the fastest joint's speed may be stuck, so it is not fitted."""
SLIP = 0.005
"""Friction reverses within this fraction of a joint's RMS speed. Any wider, and it stops short."""
DRIFT = Duration(4, 0.25)
"""The time in which the bias is put down to friction or a payload: about as long as the integral
takes to find it."""
DRIFT_REST = 0.5
"""A joint with less than this fraction of its typical friction says little about that friction."""
DRIFT_FRICTION = 0.75
"""The most by which friction is taken to differ from the model's, as a fraction of it."""
DRIFT_MASS = 0.5
"""The same for a payload, as a fraction of the mass of the robot's links."""
DRIFT_DOUBT = 0.1
"""A joint's torque tells the payload to within this fraction of that, at best."""

# Design

LEAST_CONFIDENCE = 4.0
"""A gain must tolerate at least this many standard deviations of model error. With few states, 2√n
+ 1 alone would be exceeded by chance too often."""
WORTHWHILE = 0.02
"""Validation costs as much as several steps, so it runs at once only if the gain (with history, the
cost) changes by this fraction."""
REFUSALS_BEFORE_RESTART = 3
"""After this many failed validations the candidate restarts from the gain in force, because it may
have stepped past gains that would pass."""
STRIDE = 50
"""To save time, the candidate takes the steps of up to this many samples as one, once they are
smaller than δ. Even the smallest change is validated this often, so that the gain converges."""
DISK_MARGIN = 0.3
"""The default with history, where LQR guarantees no margin: a gain margin of 1.35, or 17°."""
KEPT_MARGIN = 0.8
"""A running law stays down to this fraction of that margin, or it would be switched in and out."""
CLEARLY_WORSE = 1.25
"""With no successor, a law is removed if it costs this many times the initial law on the model."""
BACK_OFF = 10**0.5
"""Each gentler design multiplies R by this: two designs per decade. A rollback skips a decade."""
MOST_MULTIPLIER = 1e9
"""The largest multiple of R that is tried. It is enough to make up for a very small `r`."""
HINTED = 3
"""If the data only hint at history, a gain must still keep a margin on a model with this many
stages, which is few enough to fit from the first samples."""
NOISIER = 2.0
"""A simpler or stiffer law may be this many times as noisy as the law that it is compared with."""
RETREAT = 0.5
"""A gain below this fraction of the initial gain must also pass on a model with history, because
heavy sensor noise makes any plant look as if it needed no control."""
RIVAL = 6
"""The most stages of that model: enough to average out the noise."""
CHATTER = 0.15
"""The largest RMS noise on a command under a law with history, as a fraction of its range. The rest
of the range is needed for control."""
BUZZ = 0.0055
"""With `joints`: the RMS change of a command per period, over its range, that becomes audible."""
SLEW_LOAD = 0.15
"""Under `u_slew`, a law must answer a load of this fraction of the largest command within that
limit. A larger one counts as a contact."""
ARM_RESERVE = 1.5
"""With `joints`, the design aims at this times `disk_margin`, as inertia changes with the pose."""
SLIDING_DAMPING = 0.55
"""The least damping ratio that a law gives a joint by itself. More would excite a gear's twist."""
SLIDING_INTEGRAL = 0.25
"""The integrator's rate is at least this fraction of the bandwidth of a joint that slides."""
INTEGRAL_SHARE = 0.3
"""The integrator's rate, as a fraction of the highest stable rate. More would cost margin."""
DEADBAND = 1.0
"""At rest the integrator ignores errors within this many standard deviations of the noise, so that
it does not hunt against friction."""
DITHER_WEIGHT = 1e-3
"""The dither's proof needs a positive weight on the history too: this fraction of Q and R."""
EVIDENT_GROWTH = 5.0
"""A model is wrong if it predicts that the running loop grew by e to this power during the data."""
AMPLE_LOAD_SAMPLES = 100
"""A trim from fewer samples than this is probably less accurate than the one in use."""

# Rest and excitation

REST = Duration(50, 1.0, 250)
"""How long the noise is measured for `gamma: auto`: enough for a median, and short to wait for."""
QUANTUM = 1e-5
"""The smallest state scale, over the fence's width. An encoder at rest may show no noise at all."""
SAMPLES_PER_REGRESSOR = 3
"""A model with history overfits with fewer samples per regressor, so no law is designed on it."""
GATHER = Duration(400, 3.0, 1000)
"""The shortest excitation for a law with history. The slow stages need this long to be fitted."""
EXCITE_LIMIT = Duration(600, 12.0)
"""With history or `excitation_std: auto`, the default `excitation_limit` is at least this, which
leaves time for the level to grow and for `GATHER`."""
FIRST_LEVEL = 0.01
"""`excitation_std: auto` starts at this fraction of half an input's range, which is gentle."""
BLIND_LEVEL = 0.06
"""Its cap while no model predicts the response, so that a drive that comes on gets no jolt."""
TOP_LEVEL = 0.2
"""Its cap otherwise. Above it, the command limits would clip the noise and the feedback."""
DOUBLING = Duration(25, 0.25)
"""The time in which the level doubles: slow enough to see the response before it grows further."""
AMPLE_EFFECT = 1000.0
"""The level stops growing once its effect on x⁺ has this many times the noise's variance, about 30
times its size. More would shake the robot for little benefit."""
ROOM = 0.3
"""The excitation aims at peaks of this fraction of the distance to the fence, or of
`excitation_reach`. The rest is a reserve for disturbances and model error."""
HUSH = 0.75
"""The excitation is off beyond this fraction of that distance, whatever moved the state there."""
BURST = 0.25
"""If nothing responds, the next try lasts this fraction of the limit, after a pause of this
fraction of the time so far. Short, ever rarer tries spare a closed brake."""
SLEW_SHARE = 0.5
"""The excitation takes at most this fraction of `u_slew`. The feedback needs the rest."""
COLOUR = 0.9
"""The pole of the excitation's low-pass half. White noise alone hardly moves a slow plant."""

# The monitor

TRIAL = Duration(150, 2.0)
"""The length of a trial: enough for an oscillation or a slow divergence to show."""
LUCK = 2.5
"""One push can favour either law by chance, so `WORSE` is raised by this over pushes^1.5."""
EVIDENCE = 24
"""Costs are compared over this many half trials, so that the comparison spans several pushes."""
SWINGS = 5
"""This many regular swings that do not decay are an oscillation. A push gives fewer."""
SWING_SAMPLES = 24
"""The swings must also span this many samples, because noise can look regular over fewer."""
SWING_DECAY = 0.85
"""A swing that keeps this fraction of its size over a cycle does not count as decaying."""
SWING_JITTER = 0.3
"""Its length may change by this fraction per cycle, since sampling and noise shift the peaks."""
SWING_SIGMAS = 10.0
"""Swings below this many standard deviations of the command at rest are taken for noise."""
FLIPS = 3
"""This many jumps from limit to limit are an oscillation. A push causes one jump and one back."""
GLANCE = Duration(3, 0.02)
"""The interval of the monitor's slower checks and of the learner's jobs, to save time."""
ABOVE_NOISE = 30.0
"""A rise of the cost to go counts only above this many times its mean at rest, clear of noise."""
NEAR_FENCE = 0.5
"""A rising cost to go is divergence beyond this fraction of the distance to the fence, which leaves
room to recover. The excitation begins to fade here too."""
EXPLOSION = 1000.0
"""Further from the fence, a rising cost to go is divergence once it has grown by this factor. A
push raises it quickly and then stops."""
CALMER = 0.7
"""If this fraction of an oscillation remains after the rollback, the law did not cause it."""
TOLERATED = 2.0
"""The law then returns, and may vibrate this many times as much, for as long as that lasts."""
LASTING = 0.25
"""It has ended once it stays below this fraction of its first level, as its size varies."""

# The runtime

HOLDING = Duration(20, 0.4)
"""The holding command is averaged in blocks of this length, longer than the response to a push."""
HOLDING_BLOCKS = 5
"""The median of this many blocks is used, so that two disturbed blocks have no effect."""
HANDOVER = 0.8
"""After a switch of law, the jump in the command decays by this factor per period: slowly enough to
avoid a jolt, and well within the trial."""
CALM_NOISE = 0.25
"""A reading is noisy if its mean step is this fraction of its deviation. White noise gives 1.1."""
MOVE = Duration(150, 3.0)
"""For this long after a new setpoint, prediction errors are blamed on the new pose's load, and not
on a change of plant."""

# A setpoint that moves

STREAM = Duration(12, 0.25)
"""Setpoint changes at most this far apart are one motion, so that a slow publisher still counts."""
STREAM_CHANGES = 3
"""A motion needs this many changes. Fewer are separate steps, which have no velocity to follow."""
EVEN = 0.1
"""If those changes agree within this fraction, the motion started at full speed, not as noise."""
REACHABLE = 1e-3
"""A direction is not followed if the inputs move it less than this fraction of the easiest
direction, because that would take enormous commands."""
TRACKING_EFFORT = 1e-3
"""The feedforward's small weight on the commands and untracked states, which keeps them bounded."""
ROLL_OFF = 4
"""Setpoints are assumed to be smooth: above the bandwidth, their power falls with this exponent."""
WORST_TRACKING = 1.4
"""The largest error allowed, over the setpoint's amplitude. Lagging feedback is about as bad."""
FASTEST_REFERENCE = 3.0
"""That limit holds up to this frequency in Hz, about the fastest in a robot's trajectory."""
BEYOND_BAND = 10.0
"""But only up to this many times the loop's bandwidth, as a slow plant gets no such setpoints."""
QUIETER = 0.8
"""A filter that passes this fraction of the noise of feedback alone is always better than none."""
FILTER_STEP = 2.5
"""Each filter passes at least this many times the noise of the one before, so that few are kept."""
LOUDEST = 300.0
"""No filter passes more than this many times the noise of feedback alone, to spare the drive."""
NOISE_FADING = 0.97
"""The estimate of the setpoint's noise and jitter decays by this per period, so a glitch passes."""
SIGNAL_FADING = 0.99
"""The same for the size of the motion. It is slower, so that it lasts through a reversal."""
PAIR_FADING = 0.999
"""The same for the evidence that one entry is another's velocity, which must last a whole move."""
RATE_FIT = 0.05
"""An entry counts as another's velocity if it explains all but this fraction of its squared motion.
Unrelated entries do not fit that well."""

# The reference governor: its limits

TOLERANCE = 0.03
"""In rad or m: a joint's error of this size matters. `pfdeepo init` assumes the same."""
TOLERANCE_SHARE = 0.02
"""But it is at most this fraction of the joint's travel, as a gripper's is short."""
APPROACH = 0.5 / TOLERANCE
"""`approach_velocity: auto`, in tolerances per second: a pace at which a person can react."""
APPROACH_SHARE = 0.25
"""But it is at most this fraction of the joint's speed limit."""
APPROACH_RISE = 0.25
"""The seconds in which `approach_acceleration: auto` reaches that velocity."""
BRAKING, SERVO_BRAKING = 3.0, 10.0
"""A joint stops at this many times that acceleration, since overshoot is the greater harm. A
position command may stop harder, as the drive's own loop smooths it."""
SPRINT = 0.1
"""No planner reaches the speed limit in fewer seconds, so a setpoint that would has jumped."""
FASTEST = 1e6
"""A setpoint's velocity is clipped to this, so that its square is finite in single precision."""
SPEED_SHARE = 0.98
"""The reference keeps below this fraction of the speed limit, as the robot overshoots it."""
FENCE_SHARE = 0.9
"""`pfdeepo init` puts the fence at this fraction of the robot's limits. Where the fence is all that
is known, the reference keeps below this fraction of its speed, so that noise does not trip it."""
STOP_SHORT = 0.5
"""The tolerances by which a joint stops short of a limit that its setpoint passes."""
CAP = 2.0
CAP_TOLERANCES = 4.0, 10.0
"""A position command stays within `CAP`/√R of its feedforward, and within this range of
tolerances. That covers the sag and the lag of a servo, which an integral has to take out."""
SHEDDING = Duration(10, 0.5)
"""The time constant with which a bias fades under an initial law that has no integral."""

# The reference governor: the stream of setpoints

SMOOTHING = 2.7
"""The filter's bandwidth is this times √(tolerance / noise) rad/s, which passes the same small
acceleration of any noise."""
LEAST_BANDWIDTH = 16.0
"""But it is at least this, or the reference would swing past a setpoint that stops."""
LEAST_RATE_BANDWIDTH = 24.0
"""The same for the acceleration that comes from given velocities."""
FINEST = 1e-9
"""A setpoint's noise counts as at least this, which keeps the bandwidths finite."""
HASTE = 1.3
"""Corrections are let through at this times that bandwidth, so that they add less lag than it."""
SPREAD = 1.5
"""But at no more than this rate per gap between samples, so that they fill the gap."""
ROUGHNESS_MEMORY = 0.3
"""The seconds over which a stream's noise is remembered: several samples of the slowest stream."""
JUMP = 6.0
"""A sample that is off by this many times the noise is a jump."""
AGREEMENT = 0.25
"""Velocities are used if they explain all but this fraction of the positions' squared steps."""
PATIENCE, MOST_PATIENCE = 2.0, Duration(3, 0.1)
"""The reference brakes as soon as a punctual stream misses a setpoint. Once a setpoint has come
late, it waits this many times as long for the next, up to the second."""
STALL = 0.05
"""It counts as late if it has moved on by this many tolerances, as a pause in the work does not."""
PATIENCE_MEMORY = 30.0
"""The seconds of motion over which that patience fades."""
INTERVAL_FADING = 0.9
"""The longest recent interval shrinks by this per sample, so that a hiccup is forgotten."""

# The reference governor: contact

CONTACT_SHARE = 0.15
"""`contact_limit: auto` is the joint's friction plus this fraction of its largest command. A good
load model errs by less than half of that."""
SERVO_CONTACT_SHARE = 0.2
"""The fraction of a position command's cap. It is larger, as it has to cover the gear's play."""
STIFFEST, SERVO_JITTER = 0.2, 1.5
"""A servo whose sag shows it to be stiff gets `CONTACT_SHARE` of its effort instead, down to this
fraction of that. As a late command then counts, so many periods of the motion are allowed too."""
BLIND_CONTACT_SHARE = 0.5
"""The fraction without a load model, and the most by which one with the URDF's torques can err."""
BLIND_SERVO_SHARE = 0.75
"""The same for a position command's cap. Gravity and friction alone can take over half of that."""
CONTACT_TOLERANCES = 5.0
"""It is no more than the initial law would push at an error of this many tolerances. The usual
departure is that of one to two such distances back, from before a firm contact can have begun."""
EXPERIENCE = 3.0
"""A load model counts as none up to this many moves. Its doubt then falls with their square."""
JOLT, JOLT_MEMORY = 0.05, 0.2
"""A change of the feedforward within the first, in seconds, widens the limit for the second."""
SERVO_LAG = 0.25
"""The seconds by which a servo may trail its command, until a load model has measured that."""
CONTACT_FILTER = 0.01
"""The time constant in seconds that takes sensor noise out of the departure."""
BREAKAWAY, PUSH, MOST_PUSH = 1.25, 0.2, 0.8
"""A blocked joint pushes with the first times its friction and the second times the rest of
`contact_limit`, so that it moves once it is free. That is at most the third times the limit."""
RETRY, MOST_RETRIES = Duration(100, 5.0), 6
"""The time after which a blocked robot tries once more. The wait then doubles, so many times."""
YIELDING = 0.05
"""The time constant in seconds with which a blocked reference follows the robot. It is below the
law's bandwidth, so that the law still damps the robot."""
GIVE = 1.0
"""The tolerances by which it follows. A force that lasts beyond them is a load, and is held."""
FREE = 0.1
"""A blocked joint that has moved on by this many tolerances is free."""
SETTLING = Duration(8, 0.4)
"""The time in which a robot comes to rest after an impact, or under a new payload."""

# The fence

START_ROOM = 0.05
"""If the robot starts outside, the fence is moved this fraction of its width beyond the robot, so
that noise does not trip it."""
STRETCHES = Duration(3, 0.05), Duration(12, 0.25), Duration(40, 1.0)
"""Outside the fence, the state's peaks are compared over windows of these lengths, to catch both
fast and slow runaways."""
ESCAPES = 3
"""This many windows in a row with no sign of a return are a runaway. An overshoot gives fewer."""
SLOWING = 0.95
"""If a peak grows by less than this fraction of its last growth, the law is braking the robot."""
RETURNING = 0.01
"""If a peak falls by this fraction, the robot is returning, however slowly."""
FLIGHT = 1.5
"""Within this many times the distance to the fence, only the longest window counts. A cart, for
example, must first move further out to catch its pole."""

# The learner's thread

BACKLOG = 10_000
"""The most transitions that wait for a slow learner. Older ones are dropped, to cap the memory."""
