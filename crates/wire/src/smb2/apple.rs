//! The create context `AAPL`, by which a Mac and a server agree on Apple's extensions.

use semba_nt::codec::Writer;
use semba_nt::{WideString, flags, record};

flags! {
    /// The parts that an answer is to have.
    pub struct AppleTopics: u64 {
        const SERVER = 1;
        const VOLUME = 2;
        const MODEL = 4;
    }
}

flags! {
    pub struct AppleCapabilities: u64 {
        /// Listings have the Finder's information in place of the short name.
        const FINDER_LISTINGS = 1;
        /// A copy of no chunks is one of the whole file.
        const WHOLE_FILE_COPY = 2;
        const UNIX_BASED = 4;
        /// The mode of a file travels as an entry of its access list.
        const MODE_IN_ACCESS_LIST = 8;
    }
}

record! {
    pub struct AppleQuery {
        command: u32 => pad 4,
        topics: AppleTopics,
        capabilities: AppleCapabilities,
    }
}

impl AppleQuery {
    pub const SERVER_QUERY: u32 = 1;

    /// For a volume whose names ignore letter case. Time Machine takes only one with `full_sync`, the promise that a
    /// flush reaches the disk.
    pub fn answer(
        &self,
        capabilities: AppleCapabilities,
        full_sync: bool,
        model: &WideString,
        writer: &mut Writer<'_>,
    ) {
        const FULL_SYNC: u64 = 4;
        let topics = self.topics & AppleTopics::all();
        writer.put(self.command).zeros(4).put(topics);
        if topics.contains(AppleTopics::SERVER) {
            writer.put(capabilities);
        }
        if topics.contains(AppleTopics::VOLUME) {
            writer.put(if full_sync { FULL_SYNC } else { 0 });
        }
        if topics.contains(AppleTopics::MODEL) {
            writer.zeros(4).count::<u32>(model.byte_len()).wide(model);
        }
    }
}
