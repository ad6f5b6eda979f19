//! A scratch folder in which the `keystrata` binary and other programs are run.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use tempfile::TempDir;

use crate::{Process, eventually, tool};

/// A store that the `keystrata` command can be pointed at.
pub trait Destination {
    /// The variables that name the store.
    fn variables(&self) -> Vec<(&'static str, String)>;
}

/// A folder, and the variables that programs run in it get.
#[derive(Debug)]
pub struct Workspace {
    folder: TempDir,
    variables: Vec<(String, String)>,
    started: AtomicUsize,
}

/// What a program that has ended printed.
#[derive(Debug)]
pub struct Output {
    /// The program's exit code, or 128 plus the signal that ended it.
    pub code: i32,
    /// The program's stdout.
    pub stdout: String,
    /// The program's stderr.
    pub stderr: String,
}

impl Output {
    /// Returns stdout. The program must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Parses stdout as JSON. The program must have succeeded.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Returns stderr. The program must have exited with `code` and said `words`.
    #[track_caller]
    pub fn fails(self, code: i32, words: &str) -> String {
        assert!(self.code == code && self.stderr.contains(words), "expected exit {code} and {words:?}, found {self:?}");
        self.stderr
    }
}

fn exit_code(status: std::process::ExitStatus) -> i32 {
    status.code().or(std::os::unix::process::ExitStatusExt::signal(&status).map(|signal| 128 + signal)).unwrap()
}

impl Default for Workspace {
    fn default() -> Self {
        let folder = TempDir::new().unwrap();
        let home = folder.path().display().to_string();
        Self {
            folder,
            variables: ["HOME", "TMPDIR"].map(|name| (name.to_owned(), home.clone())).into(),
            started: AtomicUsize::new(0),
        }
    }
}

impl Workspace {
    /// A workspace with a key pair under the default names, whose commands go to `store`.
    pub fn on(store: &impl Destination) -> Self {
        let mut workspace = Self::default();
        workspace.point_at(store);
        workspace.keystrata("keygen --user-id test").ok();
        workspace
    }

    /// Sends commands to `store` from now on.
    pub fn point_at(&mut self, store: &impl Destination) {
        for (name, value) in store.variables() {
            self.set(name, &value);
        }
    }

    /// Sets a variable for the programs that are run from now on.
    pub fn set(&mut self, name: &str, value: &str) {
        self.variables.push((name.to_owned(), value.to_owned()));
    }

    /// The full path of `name`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file, and the folders above it.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, bytes).unwrap();
        path
    }

    /// Reads a file.
    pub fn read(&self, name: impl AsRef<Path>) -> String {
        String::from_utf8_lossy(&std::fs::read(self.folder.path().join(name)).unwrap()).into_owned()
    }

    /// Makes `NAME.pub` and `NAME.sec`.
    pub fn keygen(&self, name: &str) {
        self.keystrata(&format!("keygen --user-id {name} --keyring {name}.pub --secret-keyring {name}.sec")).ok();
    }

    /// A command that runs here.
    pub fn command(&self, program: &str) -> Command {
        let mut command = tool(program);
        command.current_dir(self.folder.path()).envs(self.variables.iter().cloned());
        command
    }

    /// Runs a line of shell to its end.
    pub fn shell(&self, line: &str) -> Output {
        self.shell_with_input(line, b"")
    }

    /// Runs a line of shell to its end, with `input` on its stdin.
    pub fn shell_with_input(&self, line: &str, input: &[u8]) -> Output {
        let mut command = self.command("timeout");
        command.args([
            "--signal=KILL",
            &crate::DEADLINE.as_secs().to_string(),
            "bash",
            "-e",
            "-o",
            "pipefail",
            "-c",
            line,
        ]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // A program that fails early closes its stdin, and its output says why.
        child.stdin.take().unwrap().write_all(input).ok();
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Output { code: exit_code(output.status), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// Runs a script with `gpg` set to a home of its own, and stops its agent afterwards.
    pub fn with_gpg(&self, script: &str) -> String {
        let start = "export GNUPGHOME=$PWD/gpg; mkdir -p -m 700 gpg; trap 'gpgconf --kill all' EXIT";
        let gpg = "gpg() { command gpg --batch --quiet --trust-model always --pinentry-mode loopback --passphrase \"${PASS:-}\" \"$@\"; }";
        self.shell(&format!("{start}; {gpg}; {script}")).ok()
    }

    /// Runs `keystrata` with arguments as a shell would split them.
    pub fn keystrata(&self, arguments: &str) -> Output {
        self.shell(&format!("keystrata {arguments}"))
    }

    /// Stores `document` with `keystrata set`, which must succeed.
    #[track_caller]
    pub fn store(&self, arguments: &str, document: &str) {
        self.shell_with_input(&format!("keystrata set {arguments} -"), document.as_bytes()).ok();
    }

    /// Starts a program in the background.
    pub fn start(&self, line: &str) -> Running {
        self.start_with(self.command("bash").args(["-c", &format!("exec {line}")]))
    }

    /// Starts a line of shell on a pseudo-terminal of its own, whose screen is the result's stdout.
    pub fn start_on_terminal(&self, line: &str) -> Running {
        // Tests that a script has started in the background ignore these signals, and would pass that on.
        let mut command = self.command("env");
        command.args(["--default-signal=INT,QUIT", "SHELL=/bin/bash", "script", "-qefc", line, "/dev/null"]);
        self.start_with(command.stdin(Stdio::piped()))
    }

    fn start_with(&self, command: &mut Command) -> Running {
        let number = self.started.fetch_add(1, Ordering::Relaxed);
        let [stdout, stderr] = ["out", "err"].map(|stream| self.path(&format!("{number}.{stream}")));
        let [out, err] = [&stdout, &stderr].map(|path| std::fs::File::create(path).unwrap());
        Running { process: Process::spawn(command.stdout(out).stderr(err)), stdout, stderr }
    }
}

/// A program in the background. Dropping it kills it.
#[derive(Debug)]
pub struct Running {
    /// The process.
    pub process: Process,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Running {
    /// What the program has printed on stdout so far.
    pub fn stdout(&self) -> String {
        std::fs::read_to_string(&self.stdout).unwrap()
    }

    /// What the program has printed on stderr so far.
    pub fn stderr(&self) -> String {
        std::fs::read_to_string(&self.stderr).unwrap()
    }

    /// Waits until either stream has shown `words` as often as `count`.
    pub async fn says_times(&self, words: &str, count: usize) {
        let heard = crate::until(words, || (self.stdout() + &self.stderr()).matches(words).count() >= count);
        let outcome = tokio::time::timeout(crate::DEADLINE.mul_f32(0.9), heard).await;
        assert!(outcome.is_ok(), "it never said {words:?}\nstdout: {}\nstderr: {}", self.stdout(), self.stderr());
    }

    /// Waits until either stream has shown `words`.
    pub async fn says(&self, words: &str) {
        self.says_times(words, 1).await;
    }

    /// Waits for `question` on the program's terminal, and then types `keys`.
    pub async fn answer(&mut self, question: &str, keys: &str) {
        self.says(question).await;
        self.process.child.stdin.as_mut().unwrap().write_all(keys.as_bytes()).unwrap();
    }

    /// Waits for the program's exit code.
    pub async fn ends(&mut self) -> i32 {
        exit_code(eventually("the program to end", async || self.process.child.try_wait().unwrap()).await)
    }
}
