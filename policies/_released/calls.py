from policies.scheduler.calls import CHUNK_ROWS, IDLE_PREFILL_S, PREFILL_S, SHORT_LAG, draft_call, verify_call
