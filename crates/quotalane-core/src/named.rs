//! Enums whose variants go by one name in configs, events, metrics and stores.

/// Declares such an enum, so that serde and `as_str` cannot disagree. It must derive `Serialize`.
///
/// With `: Display` after its name, it is displayed by those names too.
#[macro_export]
macro_rules! named_variants {
    (
        $(#[$attribute:meta])*
        pub enum $name:ident $(: $display:ident)? {
            $($(#[$variant_attribute:meta])* $variant:ident = $text:literal,)*
        }
    ) => {
        $(#[$attribute])*
        pub enum $name {
            $($(#[$variant_attribute])* #[serde(rename = $text)] $variant,)*
        }

        impl $name {
            /// The name that it has in configs, events, metrics and the usage log.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }

        $(impl std::fmt::$display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        })?
    };
}
