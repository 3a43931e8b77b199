//! Runs hookspan pipelines: order, retries, progress and dead letters.
