//! On which threads the program's code runs, how many there are, and how much stack they need.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, RwLock, mpsc};

use keystrata::Config;
use keystrata_test_support::{DEADLINE, builder, memory, remote, soon, until};

/// The limit that `docs/watching.md` states.
const MOST_CALLBACK_THREADS: usize = 128;

#[tokio::test]
async fn a_small_update_that_waits_for_the_programs_code_leaves_the_runtime_free() {
    let store = memory(&[("app.yaml", "port: 80")]);
    let config = builder().add_source(remote(&store, "app.yaml")).load().await.unwrap();
    let has_begun = Arc::new(tokio::sync::Notify::new());
    let (answer, answers) = mpsc::channel();
    let answers = Mutex::new(answers);
    let beginning = has_begun.clone();
    let mut was_answered = config.live::<u16>("port").unwrap().map(move |port| {
        if *port == 80 {
            return false;
        }
        beginning.notify_one();
        answers.lock().unwrap().recv_timeout(DEADLINE / 6).is_ok()
    });
    let _watch = config.watch();

    store.set("app.yaml", "port: 81");
    soon(has_begun.notified()).await;
    answer.send(()).unwrap();
    assert!(*soon(was_answered.changed()).await.unwrap(), "the runtime's only thread was held up");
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
