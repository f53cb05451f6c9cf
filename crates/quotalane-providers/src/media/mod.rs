//! Measures images, documents and recordings from their headers.

mod base64;
mod pdf;
mod recording;

use std::time::Duration;

use quotalane_core::Tokens;

pub(crate) use self::base64::Base64;

/// An image's size in pixels.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    pub(crate) width: u64,
    pub(crate) height: u64,
}

impl Size {
    /// Stands in for an image that can't be measured, and for a page of a PDF.
    pub(crate) const ASSUMED: Self = Self {
        width: 1024,
        height: 1024,
    };

    /// How many squares of `side` pixels it takes to cover the image.
    pub(crate) fn squares(self, side: u64) -> u64 {
        let (across, down) = (self.width.div_ceil(side), self.height.div_ceil(side));
        across.saturating_mul(down)
    }

    /// Scaled down, if need be, so that a side of length `side` is at most `limit`.
    #[must_use]
    pub(crate) fn shrunk(self, side: u64, limit: u64) -> Self {
        if side <= limit {
            return self;
        }
        let scale = |length: u64| (length.saturating_mul(limit) / side).max(1);
        Self {
            width: scale(self.width),
            height: scale(self.height),
        }
    }
}

/// The resolution that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Detail {
    Auto,
    Low,
    High,
    Original,
}

/// What a request says that an attachment is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Medium {
    Image(Detail),
    Pdf,
    Audio,
    Video,
    Text,
}

impl Medium {
    pub(crate) fn from_mime_type(mime_type: &[u8]) -> Self {
        let starts = |prefix: &str| mime_type.starts_with(prefix.as_bytes());
        if starts("image") {
            Self::Image(Detail::Auto)
        } else if starts("audio") {
            Self::Audio
        } else if starts("video") {
            Self::Video
        } else if starts("text") || mime_type.ends_with(b"json") {
            Self::Text
        } else {
            Self::Pdf
        }
    }
}

/// An attachment, in the units that providers charge by.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Media {
    Image(Size, Detail),
    Pages(u64),
    Audio(Duration),
    Video(Duration),
    Text(Tokens),
}

impl Media {
    /// Reads what the file says about itself.
    pub(crate) fn measure(medium: Medium, file: &Base64<'_>) -> Option<Self> {
        match medium {
            Medium::Image(detail) => Some(Self::Image(image_size(file)?, detail)),
            Medium::Pdf => pdf::pages(file).map(Self::Pages),
            Medium::Audio => recording::length(file).map(Self::Audio),
            Medium::Video => recording::length(file).map(Self::Video),
            Medium::Text => None,
        }
    }

    /// A guess from the file's size in bytes. A file that is elsewhere has none.
    pub(crate) fn guess(medium: Medium, len: Option<usize>) -> Self {
        let units = |bytes_each: u64, default: u64| {
            len.map_or(default, |len| (len as u64).div_ceil(bytes_each))
        };
        match medium {
            Medium::Image(detail) => Self::Image(Size::ASSUMED, detail),
            Medium::Pdf => Self::Pages(units(50_000, 5).min(100)),
            // 128 kbit/s and 2 Mbit/s.
            Medium::Audio => Self::Audio(Duration::from_secs(units(16_000, 60))),
            Medium::Video => Self::Video(Duration::from_secs(units(250_000, 60))),
            Medium::Text => Self::Text(Tokens(units(4, 2_500))),
        }
    }
}

fn image_size(file: &Base64<'_>) -> Option<Size> {
    // A JPEG states its size after its metadata, which may hold a thumbnail and a colour profile.
    let size = [96, 1 << 10, 16 << 10, 256 << 10]
        .into_iter()
        .find_map(|len| imagesize::blob_size(&file.read(0, len)).ok())?;
    Some(Size {
        width: size.width as u64,
        height: size.height as u64,
    })
}
