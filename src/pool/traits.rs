//! The traits that a reference or a handle takes over from its value.

/// For a type whose first field dereferences to a `V`.
macro_rules! like_its_value {
    ($type:ty $(, ?$unsized:ident)?) => {
        impl<V $(: ?$unsized)?> std::ops::Deref for $type {
            type Target = V;

            #[inline(always)]
            fn deref(&self) -> &V {
                &self.0
            }
        }

        impl<V $(: ?$unsized)?> AsRef<V> for $type {
            fn as_ref(&self) -> &V {
                self
            }
        }

        impl<V $(: ?$unsized)?> std::borrow::Borrow<V> for $type {
            fn borrow(&self) -> &V {
                self
            }
        }

        impl<V: std::fmt::Debug $(+ ?$unsized)?> std::fmt::Debug for $type {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                V::fmt(self, formatter)
            }
        }

        impl<V: std::fmt::Display $(+ ?$unsized)?> std::fmt::Display for $type {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                V::fmt(self, formatter)
            }
        }

        impl<V: std::hash::Hash $(+ ?$unsized)?> std::hash::Hash for $type {
            fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
                V::hash(self, state);
            }
        }

        impl<V: Eq $(+ ?$unsized)?> Eq for $type {}

        impl<V: PartialEq $(+ ?$unsized)?> PartialEq for $type {
            fn eq(&self, other: &Self) -> bool {
                **self == **other
            }
        }

        impl<V: PartialEq $(+ ?$unsized)?> PartialEq<V> for $type {
            fn eq(&self, other: &V) -> bool {
                **self == *other
            }
        }

        impl<V: PartialEq $(+ ?$unsized)?> PartialEq<&V> for $type {
            fn eq(&self, other: &&V) -> bool {
                **self == **other
            }
        }
    };
}
pub(super) use like_its_value;

/// Slices also compare with what slices do.
macro_rules! like_a_slice {
    ($type:ty: $([$($parameter:tt)*] $other:ty),*) => {$(
        impl<T: PartialEq, $($parameter)*> PartialEq<$other> for $type {
            fn eq(&self, other: &$other) -> bool {
                self[..] == other[..]
            }
        }
    )*};
}

impl PartialEq<String> for super::Ref<'_, str> {
    fn eq(&self, other: &String) -> bool {
        **self == **other
    }
}

impl PartialEq<String> for super::Handle<str> {
    fn eq(&self, other: &String) -> bool {
        **self == **other
    }
}

like_a_slice!(super::Ref<'_, [T]>: [const N: usize] [T; N], [const N: usize] &[T; N], [] Vec<T>);
like_a_slice!(super::Handle<[T]>: [const N: usize] [T; N], [const N: usize] &[T; N], [] Vec<T>);
