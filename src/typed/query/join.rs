//! Runs futures side by side inside one task, with no runtime.

use std::future::poll_fn;
use std::task::Poll;

/// The outputs of the futures that `next` makes, in order, or the first error. At most `limit` are
/// under way at a time, and each is polled as soon as it is made.
pub async fn try_join<T, E, Job: Future<Output = Result<T, E>>>(
    mut next: impl FnMut() -> Option<Job>,
    limit: usize,
) -> Result<Vec<T>, E> {
    let (mut running, mut outputs) = (Vec::new(), Vec::new());
    poll_fn(|context| {
        let mut at = 0;
        loop {
            if at == running.len() {
                let Some(future) = (at < limit).then(&mut next).flatten() else { break };
                running.push((outputs.len(), Box::pin(future)));
                outputs.push(None);
            }
            match running[at].1.as_mut().poll(context)? {
                Poll::Ready(output) => outputs[running.swap_remove(at).0] = Some(output),
                Poll::Pending => at += 1,
            }
        }
        if running.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
    })
    .await?;
    Ok(outputs.into_iter().flatten().collect())
}
