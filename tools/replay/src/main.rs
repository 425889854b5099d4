//! The `blockwash-replay` command. The manual is `docs/replay.md`.

fn main() -> std::process::ExitCode {
    blockwash_replay::main()
}
