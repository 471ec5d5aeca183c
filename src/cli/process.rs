//! What a panic does to a long-running process.

/// Makes a panic on any thread end the process. A servent that has lost a worker would look alive
/// to its supervisor while that worker's links hang.
pub fn die_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
}

#[cfg(test)]
mod tests {
    /// Runs itself again as a child, since it is the process that must die.
    #[test]
    fn a_panic_on_any_thread_ends_the_process() {
        if std::env::var_os("FILBERT_TEST_CHILD").is_some() {
            super::die_on_panic();
            return drop(std::thread::spawn(|| panic!("a worker's bug")).join());
        }
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        child.args(["a_panic_on_any_thread", "--nocapture"]).env("FILBERT_TEST_CHILD", "1");
        let output = child.output().unwrap();
        assert_eq!(output.status.code(), Some(101));
        assert!(String::from_utf8_lossy(&output.stderr).contains("a worker's bug"));
        assert!(!String::from_utf8_lossy(&output.stdout).contains("test result"));
    }
}
