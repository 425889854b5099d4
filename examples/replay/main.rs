//! Runs `blockwash-replay` without installing it. The code is in `tools/replay`, and the manual is
//! `docs/replay.md`.

fn main() -> std::process::ExitCode {
    blockwash_replay::main()
}
