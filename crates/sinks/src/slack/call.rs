//! Sending a message. Slack fetches its images first, and refuses all of it if one cannot be had.
//!
//! The repeats that this takes are made within one attempt, so nothing has to count them across a restart
//! or between replicas. A refused message was not posted, so a repeat cannot make two.

use std::time::Duration;

use hookspan_connections::{Answer, Connection, Reply, Request};
use hookspan_core::{Failure, StepContext};
use serde_json::{Map, Value};

use super::fit::Part;
use super::message::Draft;

const IMAGE_FIELDS: [&str; 4] = ["image_url", "thumbnail_url", "provider_icon_url", "slack_file"];

/// The wait before each repeat, which is also Slack's pace.
const PAUSE: Duration = Duration::from_secs(1);

/// Which images each repeat goes without. Slack may name only the first bad one of several.
const REPEATS: [Without; 5] = [Without::None, Without::None, Without::Named, Without::Named, Without::All];

#[derive(Clone, Copy, PartialEq)]
enum Without {
    None,
    Named,
    All,
}

/// A call that Slack has taken.
pub enum Sent<T> {
    Answered(T),
    /// Its answer could not be read. This is the step's output, which says so.
    Unanswered(Value),
}

impl<T> Sent<T> {
    /// A 2xx whose body could not be read is no failure, since the call would then be made again.
    pub fn of(answer: &Answer, read: impl Fn(&Reply) -> Result<T, Failure>) -> Result<Self, Failure> {
        match answer {
            Ok(reply) => read(reply).map(Self::Answered),
            Err(unread) => unread.head.check().map(|()| Self::Unanswered(unread.output())),
        }
    }

    pub fn output(self, of_answer: impl FnOnce(T) -> Value) -> Value {
        match self {
            Self::Answered(answer) => of_answer(answer),
            Self::Unanswered(output) => output,
        }
    }
}

pub struct Call<'a, R> {
    pub connection: &'a Connection,
    /// Makes the request that has these arguments.
    pub request: R,
    /// The channel whose pace it keeps.
    pub pace: Option<&'a str>,
    /// Whether a refusal says what is wrong with the blocks. Only those of the Web API do.
    pub gets_reasons: bool,
}

/// Gives a request its arguments.
pub fn with_json(request: Request, arguments: Map<String, Value>) -> Request {
    request.json(Value::from(arguments).to_string())
}

impl<R: Fn(Map<String, Value>) -> Request> Call<'_, R> {
    pub async fn send<T>(
        mut self,
        mut message: Draft,
        context: &StepContext<'_>,
        read: fn(&Reply) -> Result<T, Failure>,
    ) -> Result<Sent<T>, Failure> {
        let read = |answer: &Answer| Sent::of(answer, read);
        let mut repeats = REPEATS.into_iter();
        loop {
            let mut request = (self.request)(message.body());
            // A repeat keeps the first call's turn. Sent to the back of the queue, it would start the count again.
            if let Some(channel) = self.pace.take() {
                request = request.paced(channel);
            }
            let cause = match self.connection.exchange(request, context.trace, read).await {
                Err(Failure::Permanent(cause)) if self.blames_an_image(cause.as_str(), &message) => cause,
                Err(failure) => return Err(failure),
                Ok(answer) => {
                    if let Some(why) = &message.left_out {
                        let StepContext { pipeline, step, .. } = context;
                        tracing::warn!(pipeline, step, why, "a part of a Slack message was left out");
                    }
                    return Ok(answer);
                }
            };
            let Some(without) = repeats.next() else { return Err(Failure::Permanent(cause)) };
            if without != Without::None {
                let named = if without == Without::Named { named(cause.as_str(), &message) } else { Vec::new() };
                for part in Part::BOTH {
                    let mut list = message.arguments.shift_remove(part.name()).unwrap_or_default();
                    blank_images(&mut list, &named);
                    message.set_list(part, list);
                }
                message.left_out = Some(cause.to_string());
            }
            if message.is_blank() {
                return Err(Failure::Permanent(cause));
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    fn blames_an_image(&self, cause: &str, message: &Draft) -> bool {
        let may = !self.gets_reasons || cause.contains("downloading image failed") || !named(cause, message).is_empty();
        let is_about_content = cause.contains("invalid_blocks") || cause.contains("invalid_attachments");
        is_about_content && may && message.arguments.values().any(has_image)
    }
}

/// The images that a refusal points at, as in `[json-pointer:/blocks/0/image_url]`.
fn named(cause: &str, message: &Draft) -> Vec<Value> {
    let pointers = cause.split("[json-pointer:").skip(1).filter_map(|rest| rest.split(']').next());
    let body = Value::from(message.body());
    let image_at = |pointer: &str| {
        let end = IMAGE_FIELDS.iter().find_map(|field| Some(pointer.find(field)? + field.len()))?;
        body.pointer(&pointer[..end]).cloned()
    };
    pointers.filter_map(image_at).collect()
}

fn has_image(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_image),
        Value::Object(fields) => {
            fields.iter().any(|(key, value)| IMAGE_FIELDS.contains(&key.as_str()) || has_image(value))
        }
        _ => false,
    }
}

/// Blanks these images wherever they are used, or with none given, every image.
fn blank_images(value: &mut Value, images: &[Value]) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| blank_images(item, images)),
        Value::Object(fields) => {
            for (key, value) in fields {
                if IMAGE_FIELDS.contains(&key.as_str()) && (images.is_empty() || images.contains(value)) {
                    *value = Value::Null;
                }
                blank_images(value, images);
            }
        }
        _ => {}
    }
}
