"""Why a run fails or may fail, and a fix that was tried."""
