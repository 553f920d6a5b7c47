/* What Rust cannot express: variadic functions, and clean-up while a foreign exception unwinds. */
