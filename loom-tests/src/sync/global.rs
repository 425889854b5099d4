//! Statics and thread-locals that start afresh in each execution.
//!
//! Loom's own thread-locals all vanish before the first destructor runs, in no fixed order, and
//! after the thread can be joined. These end as the standard library's do on Linux: the newest
//! first, and those without a destructor never.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

macro_rules! global {
    (static $name:ident: $type:ty = $value:expr) => {
        loom::lazy_static! { static ref $name: $type = $value; }
    };
    (thread $name:ident: $type:ty = $value:expr) => {
        static $name: $crate::sync::Local<$type> = $crate::sync::Local::new(|| $value);
    };
}
pub(crate) use global;

struct Value {
    /// The address of its `Local`.
    key: usize,
    has_destructor: bool,
    /// `None` once destroyed.
    content: Option<Rc<dyn Any>>,
}

loom::thread_local! {
    static VALUES: RefCell<Vec<Value>> = RefCell::default();
}

pub struct Local<T>(fn() -> T);

#[derive(Debug)]
pub struct Destroyed;

impl<T: 'static> Local<T> {
    pub const fn new(initial: fn() -> T) -> Self {
        Self(initial)
    }

    pub fn with<R>(&'static self, work: impl FnOnce(&T) -> R) -> R {
        self.try_with(work).unwrap()
    }

    pub fn try_with<R>(&'static self, work: impl FnOnce(&T) -> R) -> Result<R, Destroyed> {
        let key = std::ptr::from_ref(self).addr();
        let content = VALUES.try_with(|values| {
            let mut values = values.borrow_mut();
            let at = values.iter().position(|value| value.key == key).unwrap_or_else(|| {
                let has_destructor = std::mem::needs_drop::<T>();
                values.push(Value { key, has_destructor, content: Some(Rc::new(self.0())) });
                values.len() - 1
            });
            values[at].content.clone()
        });
        Ok(work(content.ok().flatten().ok_or(Destroyed)?.downcast_ref().unwrap()))
    }
}

/// Runs this thread's destructors.
pub fn end_thread() {
    let take_newest = |values: &RefCell<Vec<Value>>| {
        let mut values = values.borrow_mut();
        let mut mortal = values.iter_mut().rev().filter(|value| value.has_destructor);
        mortal.find_map(|value| value.content.take())
    };
    while let Some(content) = VALUES.with(take_newest) {
        drop(content);
    }
}
