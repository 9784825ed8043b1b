"""Every size limit. docs/scenarios.md lists them for users."""

MAX_STATES = 64  # also the limit on inputs and on disturbance channels
MAX_DESIGNED_STATES = 32
MAX_BITS = 64 * MAX_STATES
MAX_MAGNITUDE_BITS = 10
MAX_PACKET_BITS = 2**16
MAX_LEVEL_BITS = 32
MAX_BUFFER = 1024
MAX_STAGES = 32
MAX_STEPS = 10**10
MAX_TICKS_PER_STEP = 10**4  # of a controller with a period of its own
MAX_SECONDS = 1e9  # sums of a few such times still fit 64-bit nanoseconds
MAX_SWEEP_RUNS = 10**6
MAX_LOOPS = 64
MAX_MEDIA = 16
MAX_SENDERS = 4096  # on one medium
MAX_PROCESSES = 100

MAX_SCENARIO_BYTES = 4 * 2**20
MAX_DATA_FILE_BYTES = 64 * 2**20
MAX_CONTROL_MESSAGE_BYTES = 512 * 2**20
MAX_RING_FRAME_BYTES = 32 * 2**20

MAX_STEPS_AHEAD = 100  # that a node runs, on the strength of one link's delay
MAX_IN_FLIGHT = 2**20
MAX_POOL_BYTES = 2**30  # so fewer large packets fit
MAX_TRAJECTORY_ROWS = 10**6
MAX_QUANTIZED_ROWS = 20_000
MAX_LOGGED_PACKETS = 2 * 10**6
MAX_LOGGED_FRAMES = 50_000  # of one medium
