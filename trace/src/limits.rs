//! How large a trace may be. Threads and clocks are bounded in `constraint`.

/// The longest text, in bytes. Offsets into it fit 32 bits.
pub const MAX_BYTES: usize = 2 << 30;

/// The most constraints in one trace, and the most nodes or edges in one graph.
pub const MAX_CONSTRAINTS: usize = 100_000_000;

/// How deep a graph's subgraphs may nest.
pub const MAX_NESTING: usize = 64;

/// The most edges that arrows such as `{a b} -> {c d}` may stand for in all, as a short text can ask for many.
pub const MAX_FAN_OUT: usize = 1_000_000;

/// The most traces in one file.
pub const MAX_TRACES: usize = 10_000;
