//! Storage in memory, for tests that need no disk and as a second opinion on the one that does.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::ops::{ControlFlow, Range};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use parking_lot::Mutex;
use semba_nt::info::FileTimes;
use semba_nt::{FileTime, NtStatus, ensure};

use super::{Key, Kind, Mode, Node, Result, Space, Stat, Traits, same_storage};

/// An empty folder whose files may hold `capacity` bytes in all.
pub fn in_memory(capacity: u64) -> Arc<dyn Node> {
    Arc::new(Handle::new(&Arc::new(Disk { capacity, free: capacity.into() }), Kind::Folder))
}

#[derive(Debug)]
struct Disk {
    capacity: u64,
    free: AtomicU64,
}

#[derive(Clone, Debug)]
struct Handle(Arc<Mutex<Inode>>);

#[derive(Debug)]
struct Inode {
    disk: Arc<Disk>,
    stat: Stat,
    data: Vec<u8>,
    children: BTreeMap<OsString, Handle>,
    attributes: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Inode {
    fn touch(&mut self) {
        let now = SystemTime::now().into();
        (self.stat.times.last_write, self.stat.times.change) = (now, now);
    }

    fn resize(&mut self, size: u64) -> Result<()> {
        let length = usize::try_from(size).map_err(|_| NtStatus::DISK_FULL)?;
        let exchange = |free: u64| (free + self.stat.size).checked_sub(size);
        self.disk.free.fetch_update(Relaxed, Relaxed, exchange).map_err(|_| NtStatus::DISK_FULL)?;
        self.data.resize(length, 0);
        (self.stat.size, self.stat.allocated) = (size, size);
        self.touch();
        Ok(())
    }

    /// The part of `range` that the file has.
    fn part(&mut self, range: Range<u64>) -> &mut [u8] {
        let index = |offset: u64| usize::try_from(offset).unwrap_or(usize::MAX).min(self.data.len());
        let range = index(range.start)..index(range.end);
        &mut self.data[range]
    }
}

impl Drop for Inode {
    fn drop(&mut self) {
        self.disk.free.fetch_add(self.stat.size, Relaxed);
    }
}

impl Handle {
    fn new(disk: &Arc<Disk>, kind: Kind) -> Self {
        static NEXT_INODE: AtomicU64 = AtomicU64::new(1);
        let now = SystemTime::now().into();
        let stat = Stat {
            key: Key { device: u64::MAX, inode: NEXT_INODE.fetch_add(1, Relaxed) },
            kind,
            size: 0,
            allocated: 0,
            links: 0,
            times: FileTimes { creation: now, last_access: now, last_write: now, change: now },
            mode: if kind == Kind::Folder { 0o755 } else { 0o644 },
            uid: 0,
            gid: 0,
        };
        let (children, attributes) = Default::default();
        Self(Arc::new(Mutex::new(Inode { disk: disk.clone(), stat, data: Vec::new(), children, attributes })))
    }

    fn child(&self, name: &OsStr) -> Result<Self> {
        if name == "." {
            return Ok(self.clone());
        }
        self.0.lock().children.get(name).cloned().ok_or(NtStatus::OBJECT_NAME_NOT_FOUND)
    }

    fn attach(&self, name: &OsStr, child: &Self) -> Result<()> {
        ensure(self.child(name).is_err(), NtStatus::OBJECT_NAME_COLLISION)?;
        child.0.lock().stat.links += 1;
        let mut folder = self.0.lock();
        folder.children.insert(name.to_owned(), child.clone());
        folder.touch();
        Ok(())
    }

    fn detach(&self, name: &OsStr) -> Result<()> {
        self.child(name)?.0.lock().stat.links -= 1;
        let mut folder = self.0.lock();
        folder.children.remove(name);
        folder.touch();
        Ok(())
    }
}

impl Node for Handle {
    fn stat(&self) -> Result<Stat> {
        Ok(self.0.lock().stat)
    }

    fn space(&self) -> Result<Space> {
        let disk = &self.0.lock().disk;
        let free = disk.free.load(Relaxed);
        Ok(Space { total: disk.capacity, free, available: free })
    }

    fn traits(&self) -> Result<Traits> {
        Ok(Traits { serial_number: 0, never_waits: true, local: true, has_attributes: true })
    }

    fn set_times(&self, access: Option<FileTime>, write: Option<FileTime>) -> Result<()> {
        let times = &mut self.0.lock().stat.times;
        times.last_access = access.unwrap_or(times.last_access);
        times.last_write = write.unwrap_or(times.last_write);
        times.change = SystemTime::now().into();
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn may_change_children(&self) -> bool {
        true
    }

    fn children(&self, visit: &mut dyn FnMut(&OsStr, bool) -> ControlFlow<()>) -> Result<()> {
        let names: Vec<_> = self.0.lock().children.keys().cloned().collect();
        _ = names.iter().try_for_each(|name| visit(name, true));
        Ok(())
    }

    fn stat_child(&self, name: &OsStr) -> Result<Option<Stat>> {
        self.child(name).ok().map(|child| child.stat()).transpose()
    }

    fn open_child(&self, name: &OsStr, _: Mode) -> Result<Arc<dyn Node>> {
        Ok(Arc::new(self.child(name)?))
    }

    fn create_child(&self, name: &OsStr, kind: Kind) -> Result<Arc<dyn Node>> {
        let child = Self::new(&self.0.lock().disk, kind);
        self.attach(name, &child)?;
        Ok(Arc::new(child))
    }

    fn remove_child(&self, name: &OsStr, _: Kind) -> Result<()> {
        ensure(self.child(name)?.0.lock().children.is_empty(), NtStatus::DIRECTORY_NOT_EMPTY)?;
        self.detach(name)
    }

    fn rename_child(&self, name: &OsStr, to: &dyn Node, new_name: &OsStr, replace: bool) -> Result<()> {
        let (child, to) = (self.child(name)?, same_storage::<Self>(to)?);
        if replace && to.child(new_name).is_ok() {
            to.detach(new_name)?;
        }
        to.attach(new_name, &child)?;
        self.detach(name)
    }

    fn link_child(&self, name: &OsStr, to: &dyn Node, new_name: &OsStr) -> Result<()> {
        same_storage::<Self>(to)?.attach(new_name, &self.child(name)?)
    }

    fn read_link(&self, _: &OsStr) -> Result<PathBuf> {
        Err(NtStatus::NOT_A_REPARSE_POINT)
    }

    fn attribute_names(&self, child: Option<&OsStr>) -> Result<Vec<u8>> {
        let child = self.child(child.unwrap_or(OsStr::new(".")))?;
        Ok(child.0.lock().attributes.keys().flat_map(|name| [name, &b"\0"[..]].concat()).collect())
    }

    fn attribute(&self, child: Option<&OsStr>, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.child(child.unwrap_or(OsStr::new(".")))?.0.lock().attributes.get(name).cloned())
    }

    fn set_attribute(&self, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let mut inode = self.0.lock();
        match value {
            Some(value) => inode.attributes.insert(name.to_vec(), value.to_vec()),
            None => inode.attributes.remove(name),
        };
        inode.stat.times.change = SystemTime::now().into();
        Ok(())
    }

    fn read(&self, buffer: &mut Vec<u8>, length: usize, offset: u64) -> Result<usize> {
        let start = buffer.len();
        buffer.extend_from_slice(self.0.lock().part(offset..offset + length as u64));
        Ok(buffer.len() - start)
    }

    fn read_cached(&self, buffer: &mut Vec<u8>, length: usize, offset: u64) -> Option<usize> {
        self.read(buffer, length, offset).ok()
    }

    fn write(&self, data: &[u8], offset: u64) -> Result<()> {
        let (mut inode, end) = (self.0.lock(), offset + data.len() as u64);
        let size = inode.stat.size.max(end);
        inode.resize(size)?;
        inode.part(offset..end).copy_from_slice(data);
        Ok(())
    }

    fn set_size(&self, size: u64) -> Result<()> {
        self.0.lock().resize(size)
    }

    fn zero(&self, range: Range<u64>) -> Result<()> {
        let mut inode = self.0.lock();
        inode.part(range).fill(0);
        inode.touch();
        Ok(())
    }

    fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>> {
        Ok(Some(offset..self.0.lock().stat.size).filter(|range| !range.is_empty()))
    }
}
