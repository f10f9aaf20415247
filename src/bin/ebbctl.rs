fn main() -> std::process::ExitCode {
    ebbcache::run_ctl()
}
