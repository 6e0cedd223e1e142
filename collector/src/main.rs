fn main() -> std::process::ExitCode {
    waitscope::cli::main()
}
