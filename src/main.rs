fn main() -> std::process::ExitCode {
    ebbcache::run()
}
