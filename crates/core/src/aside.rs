//! Long computations, away from the thread that serves everyone else.
//!
//! Templates and conditions borrow their event and run in the middle of async code, so they cannot be sent to
//! another thread by themselves. The whole task goes instead. It is spawned as a [`movable`] task, and while it is
//! inside [`Lane::run`], each of its polls is made on a blocking thread. Between polls it holds no thread.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::{Notify, Semaphore};

/// Work that is linear in more bytes than this is long enough to be noticed.
const LARGE: usize = 128 * 1024;

/// Whether to evaluate on a [`Lane`]. `is_steep` says that the time may grow faster than the input.
pub fn is_long(is_steep: bool, bytes: usize) -> bool {
    is_steep || bytes > LARGE
}

thread_local! {
    /// Whether the task that is being polled is on the shared thread, and could leave it.
    static CAN_MOVE: Cell<bool> = const { Cell::new(false) };
    static ASKED_FOR: Cell<Option<Lane>> = const { Cell::new(None) };
}

/// The threads of one pipeline or source, which are as many as the runtime's own. Its long work waits only for
/// its other long work.
#[derive(Clone, Debug)]
pub struct Lane(Arc<Semaphore>);

impl Default for Lane {
    fn default() -> Self {
        let threads = tokio::runtime::Handle::try_current().map_or(1, |runtime| runtime.metrics().num_workers());
        Self(Arc::new(Semaphore::new(threads)))
    }
}

impl Lane {
    /// Runs `work`, on this lane if it `is_long` and its task is [`movable`].
    pub async fn run<T>(&self, is_long: bool, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| {
            if is_long && CAN_MOVE.get() {
                ASKED_FOR.set(Some(self.clone()));
                return Poll::Pending;
            }
            work.as_mut().poll(context)
        })
        .await
    }
}

/// Lets `task` move to a [`Lane`].
pub fn movable<F: Future<Output: Send> + Send + 'static>(task: F) -> impl Future<Output = F::Output> + Send {
    let mut task = Box::pin(task);
    async move {
        loop {
            let Lane(threads) = match poll_fn(|context| poll_here(task.as_mut(), context)).await {
                Ok(output) => return output,
                Err(lane) => lane,
            };
            // A wake that comes during the poll must still count after it, so it cannot go to this task's waker.
            let woken = Arc::new(Woken::default());
            let (turn, waker) = (threads.acquire_owned().await, Waker::from(woken.clone()));
            let polled = tokio::task::spawn_blocking(move || {
                let _turn = turn;
                (task.as_mut().poll(&mut Context::from_waker(&waker)), task)
            });
            task = match polled.await.map_err(tokio::task::JoinError::try_into_panic) {
                Ok((Poll::Ready(output), _)) => return output,
                Ok((Poll::Pending, task)) => task,
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                // The runtime is shutting down.
                Err(Err(_)) => return std::future::pending().await,
            };
            woken.0.notified().await;
        }
    }
}

/// Gives the task's output, or the lane that it asks for.
fn poll_here<F: Future>(task: Pin<&mut F>, context: &mut Context) -> Poll<Result<F::Output, Lane>> {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            CAN_MOVE.set(self.0);
        }
    }

    // A second thread would make a seed's run depend on timing.
    #[cfg(feature = "simulation")]
    if crate::simulation::is_on() {
        return task.poll(context).map(Ok);
    }
    let _restore = Restore(CAN_MOVE.replace(true));
    match (task.poll(context), ASKED_FOR.take()) {
        (Poll::Pending, Some(lane)) => Poll::Ready(Err(lane)),
        (polled, _) => polled.map(Ok),
    }
}

#[derive(Default)]
struct Woken(Notify);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[tokio::test]
    async fn long_work_leaves_the_shared_thread_also_after_a_wait_and_short_work_stays() {
        let here = thread::current().id();
        let is_here = move |is_long| async move {
            let work = async {
                tokio::task::yield_now().await;
                thread::current().id() == here
            };
            Lane::default().run(is_long, work).await
        };
        assert!(!movable(is_here(true)).await);
        assert!(movable(is_here(false)).await);
        assert!(is_here(true).await, "a task that is not movable runs where it is");
    }

    #[tokio::test]
    async fn a_lane_that_is_blocked_holds_up_no_other() {
        let (release, released) = std::sync::mpsc::channel();
        let blocked = movable(async move { Lane::default().run(true, async move { released.recv() }).await });
        let other = movable(async move { Lane::default().run(true, async move { release.send(7) }).await });
        assert_eq!(tokio::join!(blocked, other), (Ok(7), Ok(())));
    }
}
