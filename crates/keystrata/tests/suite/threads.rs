//! On which threads the program's code runs, how many there are, and how much stack they need.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, OnceLock, RwLock, mpsc};

use keystrata::format::{Format, ParseContext};
use keystrata::{Config, Map, Value};
use keystrata_test_support::{DEADLINE, builder, eventually, memory, reaches, remote, soon, until};
use tokio::sync::Notify;

/// The limit that `docs/watching.md` states.
const MOST_CALLBACK_THREADS: usize = 128;

/// Stands for code of the program's that waits for a task on the test's runtime, which has one thread.
#[derive(Clone)]
struct Wait {
    has_begun: Arc<Notify>,
    answer: mpsc::Sender<()>,
    answers: Arc<Mutex<mpsc::Receiver<()>>>,
    was_answered: Arc<OnceLock<bool>>,
}

impl Wait {
    fn new() -> Self {
        let (answer, answers) = mpsc::channel();
        Self { has_begun: Arc::default(), answer, answers: Arc::new(Mutex::new(answers)), was_answered: Arc::default() }
    }

    /// Blocks the first time that it is called.
    fn block(&self) {
        self.was_answered.get_or_init(|| {
            self.has_begun.notify_one();
            self.answers.lock().unwrap().recv_timeout(DEADLINE / 6).is_ok()
        });
    }

    /// Answers the code that blocks, and returns whether that was in time.
    async fn is_answered(&self) -> bool {
        self.answer.send(()).unwrap();
        eventually("the code to return", async || self.was_answered.get().copied()).await
    }
}

#[tokio::test]
async fn a_small_update_that_waits_for_a_live_value_leaves_the_runtime_free() {
    let wait = Wait::new();
    let store = memory(&[("app.yaml", "port: 80")]);
    let config = builder().add_source(remote(&store, "app.yaml")).load().await.unwrap();
    let waiting = wait.clone();
    let _mapped = config.live::<u16>("port").unwrap().map(move |port| {
        if *port == 81 {
            waiting.block();
        }
    });
    let _watch = config.watch();

    store.set("app.yaml", "port: 81");
    soon(wait.has_begun.notified()).await;
    assert!(wait.is_answered().await);
}

struct SlowFormat(Wait);

impl Format for SlowFormat {
    fn name(&self) -> &str {
        "slow"
    }

    fn extensions(&self) -> &[&str] {
        &["slow"]
    }

    fn parse(&self, bytes: &[u8], _: &ParseContext<'_>) -> keystrata::Result<Value> {
        if bytes == b"second" {
            self.0.block();
        }
        Ok(Map::new().into())
    }
}

#[tokio::test]
async fn a_small_update_that_waits_for_a_format_leaves_the_runtime_free() {
    let wait = Wait::new();
    let store = memory(&[("app.slow", "first")]);
    let sources = builder().register_format(SlowFormat(wait.clone())).add_source(remote(&store, "app.slow"));
    let _watch = sources.load().await.unwrap().watch();

    store.set("app.slow", "second");
    soon(wait.has_begun.notified()).await;
    assert!(wait.is_answered().await);
}

#[tokio::test]
async fn a_small_update_that_waits_for_another_writer_leaves_the_runtime_free() {
    static WAIT: LazyLock<Wait> = LazyLock::new(Wait::new);
    /// Making a live value of this type holds the writer's lock, and no live value exists meanwhile.
    struct Slow;

    impl<'de> serde::Deserialize<'de> for Slow {
        fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            WAIT.block();
            u16::deserialize(deserializer).map(|_| Self)
        }
    }

    let store = memory(&[("app.yaml", "port: 80")]);
    let config = builder().add_source(remote(&store, "app.yaml")).load().await.unwrap();
    let other_writer = config.clone();
    std::thread::spawn(move || other_writer.live::<Slow>("port").map(drop));
    soon(WAIT.has_begun.notified()).await;

    store.set("app.yaml", "port: 81");
    let _watch = config.watch();
    // The watch of a store in memory needs only a few turns of the runtime to reach the lock.
    for _ in 0..1000 {
        tokio::task::yield_now().await;
    }
    assert!(WAIT.is_answered().await);
    reaches(&config, "port", 81).await;
}

#[tokio::test]
async fn many_callbacks_share_a_few_threads() {
    const CALLBACKS: usize = 1000;
    let config = builder().set_default("n", 0).load().await.unwrap();
    let threads = Arc::new(Mutex::new(Vec::new()));
    for _ in 0..CALLBACKS {
        let threads = threads.clone();
        config.on_change("n", move |_| threads.lock().unwrap().push(std::thread::current().id())).detach();
    }
    for round in 1..=3 {
        config.set("n", round).unwrap();
        until("every callback", || threads.lock().unwrap().len() == CALLBACKS * round).await;
    }
    let distinct: HashSet<_> = threads.lock().unwrap().iter().copied().collect();
    assert!(distinct.len() <= MOST_CALLBACK_THREADS, "{} threads", distinct.len());
}

/// Registers `count` callbacks that wait for `gate`, and returns the number of calls that have begun.
fn block_callbacks(config: &Config, count: usize, gate: &Arc<RwLock<()>>) -> Arc<AtomicUsize> {
    let begun = Arc::new(AtomicUsize::new(0));
    for _ in 0..count {
        let begun = begun.clone();
        let gate = gate.clone();
        let callback = config.on_change("n", move |_| {
            begun.fetch_add(1, Ordering::SeqCst);
            drop(gate.read().unwrap());
        });
        callback.detach();
    }
    begun
}

#[test]
fn callbacks_that_block_hold_up_no_other() {
    let config = builder().set_default("n", 0).load_blocking().unwrap();
    let gate = Arc::new(RwLock::new(()));
    let _closed = gate.write().unwrap();
    block_callbacks(&config, 50, &gate);
    let (call, calls) = mpsc::channel();
    config.on_change("n", move |_| call.send(()).unwrap()).detach();

    config.set("n", 1).unwrap();
    assert_eq!(calls.recv_timeout(DEADLINE), Ok(()));
}

#[test]
fn health_tells_when_every_thread_for_callbacks_is_blocked() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let config = builder().set_default("n", 0).load_blocking().unwrap();
    let gate = Arc::new(RwLock::new(()));
    let closed = gate.write().unwrap();
    let begun = block_callbacks(&config, MOST_CALLBACK_THREADS + 10, &gate);

    config.set("n", 1).unwrap();
    runtime.block_on(until("health to tell", || config.health().to_string().contains("threads for callbacks")));
    assert_eq!(begun.load(Ordering::SeqCst), MOST_CALLBACK_THREADS);

    drop(closed);
    runtime.block_on(until("the other calls", || begun.load(Ordering::SeqCst) == MOST_CALLBACK_THREADS + 10));
    runtime.block_on(until("health to recover", || config.health().is_fresh()));
}

#[test]
fn a_very_long_prefix_needs_no_deep_stack() {
    let key = "a".repeat(200_000);
    let config = builder().load_blocking().unwrap();
    // With more listeners than changes, the index is searched.
    let mut others: Vec<_> = ["b", "c", "d"].map(|prefix| config.subscribe(prefix)).into();
    let mut changes = config.subscribe(&key);

    config.set(&key, 1).unwrap();
    assert_eq!(changes.try_recv().unwrap().paths.len(), 1);
    assert!(others.iter_mut().all(|other| other.try_recv().is_none()));
}
