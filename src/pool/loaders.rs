//! The calls that load a missing value, in both kinds of cache.

/// The loaders of an entry of either kind. It has a field `patience`, a method `raw`, and methods
/// `finish` and `finish_async` that cache what was loaded.
macro_rules! loaders {
    ($cache:ident, $value:ty, [$($parameter:tt)*] $loaded:ty) => {
        #[doc = concat!("See [`", stringify!($cache), "::get_or_load`](crate::", stringify!($cache), "::get_or_load).")]
        #[inline]
        pub fn get_or_load<$($parameter)* E>(
            self,
            loader: impl FnOnce() -> Result<$loaded, E>,
        ) -> Result<$value, LoadError<E>> {
            match self.reach(|found| found)? {
                Arrival::Value(value) => Ok(value),
                Arrival::Leader(leader) => {
                    let loaded = run(leader.flight.as_deref(), loader).map_err(LoadError::Loader)?;
                    self.finish(leader, loaded).ok_or(LoadError::InvalidValue)
                }
            }
        }

        /// Like [`get_or_load`](Self::get_or_load), on any async runtime.
        pub async fn get_or_load_async<$($parameter)* E>(
            self,
            loader: impl Future<Output = Result<$loaded, E>>,
        ) -> Result<$value, LoadError<E>> {
            let mut leader = match self.reach_async(|found| found).await? {
                Arrival::Value(value) => return Ok(value),
                Arrival::Leader(leader) => leader,
            };
            let loaded = leader.run_async(loader).await.map_err(LoadError::Loader)?;
            self.finish_async(leader, loaded).await.ok_or(LoadError::InvalidValue)
        }

        /// Like [`get_or_load`](Self::get_or_load), with a loader that may find nothing. That is not
        /// cached, but callers with such a loader that waited for it get it too.
        #[inline]
        pub fn get_or_load_optional<$($parameter)* E>(
            self,
            loader: impl FnOnce() -> Result<Option<$loaded>, E>,
        ) -> Result<Option<$value>, LoadError<E>> {
            match self.reach(Some)? {
                Arrival::Value(value) => Ok(value),
                Arrival::Leader(leader) => {
                    match run(leader.flight.as_deref(), loader).map_err(LoadError::Loader)? {
                        Some(loaded) => self.finish(leader, loaded).map(Some).ok_or(LoadError::InvalidValue),
                        None => Ok(leader.land_nothing()),
                    }
                }
            }
        }

        /// Like [`get_or_load_optional`](Self::get_or_load_optional), on any async runtime.
        pub async fn get_or_load_optional_async<$($parameter)* E>(
            self,
            loader: impl Future<Output = Result<Option<$loaded>, E>>,
        ) -> Result<Option<$value>, LoadError<E>> {
            let mut leader = match self.reach_async(Some).await? {
                Arrival::Value(value) => return Ok(value),
                Arrival::Leader(leader) => leader,
            };
            let loaded = leader.run_async(loader).await.map_err(LoadError::Loader)?;
            match loaded {
                Some(loaded) => self.finish_async(leader, loaded).await.map(Some).ok_or(LoadError::InvalidValue),
                None => Ok(leader.land_nothing()),
            }
        }

        /// Like [`get_or_load`](Self::get_or_load), with a loader that cannot fail. A caller that
        /// cannot wait any longer, or would wait for itself, runs its loader and caches nothing.
        #[inline]
        pub fn get_or_insert_with<$($parameter)*>(self, loader: impl FnOnce() -> $loaded) -> $value {
            let leader = match self.reach(|found| found) {
                Ok(Arrival::Value(value)) => return value,
                Ok(Arrival::Leader(leader)) => leader,
                Err::<_, LoadError<()>>(_) => Leader::alone(self.raw()),
            };
            let loaded = run(leader.flight.as_deref(), loader);
            self.finish(leader, loaded).expect("a `Data` type rejected its own bytes")
        }

        /// Like [`get_or_insert_with`](Self::get_or_insert_with), on any async runtime.
        pub async fn get_or_insert_with_async<$($parameter)*>(
            self,
            loader: impl Future<Output = $loaded>,
        ) -> $value {
            let mut leader = match self.reach_async(|found| found).await {
                Ok(Arrival::Value(value)) => return value,
                Ok(Arrival::Leader(leader)) => leader,
                Err::<_, LoadError<()>>(_) => Leader::alone(self.raw()),
            };
            let loaded = leader.run_async(loader).await;
            self.finish_async(leader, loaded).await.expect("a `Data` type rejected its own bytes")
        }
    };
}
pub(super) use loaders;
