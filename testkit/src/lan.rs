//! A network that exists only for one test: namespaces, joined by veth pairs to a bridge. Nothing in it has a
//! route to the machine's own networks, so it is the place for broadcasts and for well-known ports.

use std::fs::{self, File};
use std::io::Read;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::panic::resume_unwind;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::net::sockopt::set_socket_recv_buffer_size_force;
use rustix::net::{AddressFamily, SocketFlags, SocketType, eth, socket_with};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use socket2::Socket;

use crate::tool::spawn;
use crate::{run, run_with_input, wait_for};

/// The subnet `10.77.0.0/24`, with IPv6 link-local addresses. It needs root.
#[derive(Debug)]
pub struct Lan {
    switch: Namespace,
}

impl Lan {
    pub const BROADCAST: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 255);

    #[expect(clippy::new_without_default, reason = "it starts a process")]
    pub fn new() -> Self {
        let switch = Namespace::new();
        switch.ip("link add name bridge0 type bridge mcast_snooping 0\nlink set bridge0 up");
        Self { switch }
    }

    /// A new machine, which has `10.77.0.number` on `eth0`.
    pub fn machine(&self, number: u8) -> Machine {
        let machine = Machine { namespace: Namespace::new(), address: Ipv4Addr::new(10, 77, 0, number) };
        self.plug(&machine, "eth0", &format!("{}/24", machine.address));
        machine
    }

    /// Gives a machine, which may be one of another network, an interface on this one.
    pub fn plug(&self, machine: &Machine, interface: &str, address: &str) {
        let holder = machine.namespace.holder.id();
        let port = format!("{interface}-{holder}");
        self.switch.ip(&format!(
            "link add name {port} type veth peer name {interface} netns {holder}\n\
             link set {port} master bridge0 up"
        ));
        machine.ip(&format!("address add {address} broadcast + dev {interface}\nlink set {interface} up"));
        // The kernel takes up to a second to notice a carrier.
        wait_for("a carrier", || {
            let shown = |namespace: &Namespace, arguments: &[&str]| {
                namespace.enter(|| run(Command::new("ip").args(arguments)).success())
            };
            let is_up = shown(&machine.namespace, &["link", "show", interface]).contains("state UP");
            let forwards = || shown(&self.switch, &["-d", "link", "show", &port]).contains("forwarding");
            (is_up && forwards()).then_some(())
        });
    }
}

/// A machine on a [`Lan`]. It has its own loopback and its own ports, and the files of the real one.
#[derive(Debug)]
pub struct Machine {
    namespace: Namespace,
    address: Ipv4Addr,
}

impl Machine {
    pub fn address(&self) -> Ipv4Addr {
        self.address
    }

    /// Runs `work` on this machine. The sockets, threads and programs that it makes stay there afterwards.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.namespace.enter(work)
    }

    /// Runs lines of arguments to `ip`, such as `address add 10.77.0.9/24 dev eth0`.
    pub fn ip(&self, lines: &str) {
        self.namespace.ip(lines);
    }

    /// Starts to record all that the machine sends and receives.
    pub fn tap(&self) -> Tap {
        let open =
            || socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, Some(eth::ALL));
        let socket = Socket::from(self.enter(open).unwrap());
        set_socket_recv_buffer_size_force(&socket, 64 << 20).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(1))).unwrap();
        Tap { socket, frames: Vec::new() }
    }
}

/// The Ethernet frames of a [`Machine`].
#[derive(Debug)]
pub struct Tap {
    socket: Socket,
    frames: Vec<Vec<u8>>,
}

impl Tap {
    /// All so far.
    pub fn frames(&mut self) -> &[Vec<u8>] {
        let mut frame = vec![0; 1 << 17];
        while let Ok(length) = self.socket.read(&mut frame) {
            self.frames.push(frame[..length].to_vec());
        }
        &self.frames
    }

    /// tshark's line for each frame so far that matches a display filter: the `fields`, separated by tabs.
    pub fn tshark(&mut self, filter: &str, fields: &[&str]) -> Vec<String> {
        const HEADER: [u32; 6] = [0xA1B2_C3D4, 0x0004_0002, 0, 0, 1 << 17, 1];
        let mut file = HEADER.map(u32::to_le_bytes).concat();
        for frame in self.frames() {
            let length = u32::try_from(frame.len()).unwrap();
            file.extend([0, 0, length, length].map(u32::to_le_bytes).concat());
            file.extend(frame);
        }
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-r", "-", "-T", "fields", "-Y", filter]);
        tshark.args(fields.iter().flat_map(|field| ["-e", field]));
        run_with_input(&mut tshark, &file).success().lines().map(str::to_owned).collect()
    }
}

/// It lives as long as a process that ends with the test, however that ends.
#[derive(Debug)]
struct Namespace {
    holder: Child,
    handle: File,
}

impl Namespace {
    fn new() -> Self {
        let mut command = Command::new("unshare");
        command.args(["--net", "sh", "-c", "echo; exec cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut holder = spawn(&mut command);
        let ready = holder.stdout.as_mut().unwrap().read_exact(&mut [0]);
        ready.expect("a network namespace needs root; run the tests with `cargo xtask ci`, or as root");
        let handle = File::open(format!("/proc/{}/ns/net", holder.id())).unwrap();
        let namespace = Self { holder, handle };
        // IPv6 addresses are then of use at once.
        namespace.enter(|| fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0")).unwrap();
        namespace.ip("link set lo up");
        namespace
    }

    fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        std::thread::scope(|scope| {
            let inside = scope.spawn(|| {
                move_into_link_name_space(self.handle.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
                work()
            });
            inside.join().unwrap_or_else(|panic| resume_unwind(panic))
        })
    }

    fn ip(&self, lines: &str) {
        let input = format!("{lines}\n");
        self.enter(|| run_with_input(Command::new("ip").args(["-batch", "-"]), input.as_bytes()).success());
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        _ = self.holder.kill();
        _ = self.holder.wait();
    }
}
