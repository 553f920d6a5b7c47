fn main() {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    assert!(!maps.contains("libirs"), "build scripts must not be instrumented");
}
