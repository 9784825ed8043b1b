"""Why a compiled loop returns to Python, with the reason that the user is given for each kind of rejected tick."""

from netquant.engines.processes.protocol import PeerError, require_version, unpack

ACCEPTED = 0  # The tick is good. No loop returns for that.
DONE = 1  # The loop's work is over.
CHECK_IN = 2  # Python is to send a report and look for a request to stop, and then call the loop again.
# Every other outcome rejects a message.
NOT_MSGPACK, NOT_A_LIST, WRONG_VERSION, NOT_FIVE_ITEMS, BAD_STEP_OR_STAMP, UNLISTED_FRAMES = range(3, 9)
NOT_A_PAIR, PAIR_OUT_OF_RANGE, OTHER_RUN, WRONG_SIZE, OUT_OF_TURN, BAD_TIME = range(9, 15)
NOT_AS_ASKED, UNSAMPLED, NOT_ONE_READING, NOT_FINITE = range(15, 19)

_REASONS = {
    NOT_A_LIST: "a clock frame is not a list",
    NOT_FIVE_ITEMS: "a clock frame does not have five items",
    BAD_STEP_OR_STAMP: "a clock frame has a bad step or stamp",
    UNLISTED_FRAMES: "a clock frame does not list each data frame",
    NOT_A_PAIR: "a packet is not a step and a time",
    PAIR_OUT_OF_RANGE: "a packet's step or time is out of range",
    OTHER_RUN: "a message is from another run",
    WRONG_SIZE: "a data frame has {found} bytes in place of {expected}",
    OUT_OF_TURN: "step {found} is out of turn; step {expected} is next",
    BAD_TIME: "a packet's time is out of order, or outside its period",
    NOT_AS_ASKED: "an answer is not for the step and the time that were asked",
    UNSAMPLED: "step {found} is answered before it was sampled",
    NOT_ONE_READING: "a step must bring exactly one reading",
    NOT_FINITE: "a reading is not finite",
}


def describe_rejection(outcome: int, clock_frame: bytes, found: int, expected: int) -> str:
    """Return why a tick was rejected.

    The kernels read only the types that a tick may hold. So msgpack itself says whether the frame is valid at all, and
    what stands in place of the version.
    """
    try:
        items = unpack(clock_frame)
        if outcome == WRONG_VERSION:
            require_version(items[0])
    except PeerError as error:
        return str(error)
    return _REASONS[outcome].format(found=found, expected=expected)
