fn main() -> std::process::ExitCode {
    irs_vmm::cli::main()
}
