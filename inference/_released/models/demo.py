from inference.models.sources.demo import (
    MEMBER,
    SHA256,
    WHEEL,
    WIDE_FFN,
    WIDE_NOISE,
    demo,
    demo_gguf,
    demo_wide,
    unpack,
)
