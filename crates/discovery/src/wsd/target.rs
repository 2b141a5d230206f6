//! This server as a target service: it says hello and goodbye, answers probes, and describes itself.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use super::compose::{EVERYONE, SENDER, Xml, element, endpoint, envelope, tagged, text};
use super::{Envelope, HTTP_PORT, Uuid, ns};
use crate::Profile;
use crate::context::{Context, Local, Origin, Port};
use crate::link::Link;

const TYPES: [(&str, &str); 2] = [(ns::DEVICES, "Device"), (ns::PUBLICATION, "Computer")];
/// `APP_MAX_DELAY`, in milliseconds.
const LONGEST_DELAY: u64 = 500;
/// The delays of the copies of a hello, after SOAP-over-UDP, appendix I.
const HELLO_DELAYS: [std::ops::Range<u64>; 3] = [0..100, 150..350, 450..850];
const MOST_WAITING: usize = 64;
const MOST_REMEMBERED: usize = 64;

#[derive(Debug)]
pub(crate) struct Target {
    id: Uuid,
    /// What the metadata says of it.
    computer: String,
    friendly_name: String,
    /// It grows with each start, and stands for the version of the metadata as well.
    instance: u64,
    messages: u64,
    links: Vec<Link>,
    /// A request comes in several copies, and only the first is answered.
    answered: VecDeque<(SocketAddr, String)>,
    answers: Vec<(Instant, Origin, Vec<u8>)>,
    hellos: Vec<(Instant, Local, SocketAddr, Vec<u8>)>,
}

impl Target {
    pub(crate) fn new(profile: &Profile, instance: u64) -> Self {
        let Profile { name, workgroup, comment, .. } = profile;
        let membership = if profile.is_in_domain { "Domain" } else { "Workgroup" };
        Self {
            id: Uuid::of_computer(name, workgroup),
            // [MS-PBSD] 2.2 has a backslash for a workgroup, but its example and wsdd have this slash.
            computer: format!("{name}/{membership}:{workgroup}"),
            friendly_name: if comment.is_empty() { name } else { comment }.clone(),
            instance,
            messages: 0,
            links: Vec::new(),
            answered: VecDeque::new(),
            answers: Vec::new(),
            hellos: Vec::new(),
        }
    }

    pub(crate) fn describes(&self, profile: &Profile) -> bool {
        let other = Self::new(profile, self.instance);
        (&self.computer, &self.friendly_name) == (&other.computer, &other.friendly_name)
    }

    /// Says hello from each address that is new.
    pub(crate) fn set_links(&mut self, cx: &mut Context, links: &[Link]) {
        let old = std::mem::replace(&mut self.links, links.to_vec());
        for (local, group) in links.iter().flat_map(|link| link.groups(Port::Wsd)) {
            if !old.iter().flat_map(|link| link.groups(Port::Wsd)).any(|(known, _)| known == local) {
                let hello = self.message(cx, "Hello", None, element("wsd:Hello", self.description(local)));
                self.hellos.extend(HELLO_DELAYS.map(|delay| (cx.after(delay), local, group, hello.clone())));
            }
        }
    }

    pub(crate) fn stop(mut self, cx: &mut Context) {
        let bye = self.message(cx, "Bye", None, element("wsd:Bye", [endpoint(self.address())]));
        for (local, group) in self.links.iter().flat_map(|link| link.groups(Port::Wsd)) {
            cx.send(local, group, bye.clone());
            cx.send(local, group, bye.clone());
        }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context) {
        let hellos: Vec<_> = self.hellos.extract_if(.., |(timer, ..)| cx.is_due(*timer)).collect();
        for (_, local, group, bytes) in hellos {
            cx.send(local, group, bytes);
        }
        let answers: Vec<_> = self.answers.extract_if(.., |(timer, ..)| cx.is_due(*timer)).collect();
        for (_, origin, bytes) in answers {
            cx.answer(origin, bytes);
        }
    }

    /// WS-Discovery 5 and 6. The answer goes to the sender, whatever address the message asks for.
    pub(crate) fn hear(&mut self, cx: &mut Context, origin: Origin, bytes: &[u8]) {
        let Some(request) = Envelope::parse(bytes) else { return };
        let (action, list, item, timer) = match request.action(ns::DISCOVERY) {
            Some("Probe") if Self::fits(&request) => {
                ("ProbeMatches", "wsd:ProbeMatches", "wsd:ProbeMatch", cx.after(0..LONGEST_DELAY))
            }
            Some("Resolve") if self.is_at(request.field((ns::ADDRESSING, "Address"))) => {
                ("ResolveMatches", "wsd:ResolveMatches", "wsd:ResolveMatch", cx.now)
            }
            _ => return,
        };
        let Some(id) = request.header("MessageID") else { return };
        let key = (origin.peer, id.to_owned());
        // One sender cannot take all the room.
        let of_sender =
            self.answers.iter().filter(|(_, other, _)| other.peer.ip() == origin.peer.ip()).count();
        if self.answered.contains(&key) || self.answers.len() == MOST_WAITING || of_sender == MOST_WAITING / 8
        {
            return;
        }
        self.answered.truncate(MOST_REMEMBERED - 1);
        self.answered.push_front(key);
        let body = element(list, [element(item, self.description(origin.local))]);
        let answer = self.message(cx, action, Some(id), body);
        self.answers.push((timer, origin, answer));
    }

    /// We are in no scope.
    fn fits(probe: &Envelope<'_>) -> bool {
        probe.types().all(|wanted| TYPES.contains(&wanted))
            && probe.field((ns::DISCOVERY, "Scopes")).is_none_or(str::is_empty)
    }

    fn address(&self) -> String {
        format!("urn:uuid:{}", self.id)
    }

    fn is_at(&self, address: Option<&str>) -> bool {
        address.is_some_and(|address| address.eq_ignore_ascii_case(&self.address()))
    }

    fn description(&self, local: Local) -> [Xml; 4] {
        [
            endpoint(self.address()),
            text("wsd:Types", "wsdp:Device pub:Computer"),
            text(
                "wsd:XAddrs",
                format_args!("http://{}/{}", SocketAddr::new(local.address, HTTP_PORT), self.id),
            ),
            text("wsd:MetadataVersion", self.instance),
        ]
    }

    fn message(&mut self, cx: &mut Context, action: &str, relates_to: Option<&str>, body: Xml) -> Vec<u8> {
        self.messages += 1;
        let numbers = format_args!(r#" InstanceId="{}" MessageNumber="{}""#, self.instance, self.messages);
        let headers = relates_to.map(|id| text("wsa:RelatesTo", id)).into_iter();
        let headers = headers.chain([tagged("wsd:AppSequence", numbers, [])]);
        let to = if relates_to.is_some() { SENDER } else { EVERYONE };
        envelope(to, (ns::DISCOVERY, action), Uuid::random(&mut cx.random), headers, body)
    }

    /// The answer to a request for our metadata, [MS-PBSD] 3.1.
    pub(crate) fn metadata(&self, cx: &mut Context, path: &str, request: &[u8]) -> Option<Vec<u8>> {
        let request =
            Envelope::parse(request).filter(|request| request.action(ns::TRANSFER) == Some("Get"))?;
        if !path.trim_matches('/').eq_ignore_ascii_case(&self.id.to_string()) {
            return None;
        }
        let section = |dialect: &str, content| {
            tagged("wsx:MetadataSection", format_args!(r#" Dialect="{}/{dialect}""#, ns::DEVICES), [content])
        };
        let device = [
            text("wsdp:FriendlyName", &self.friendly_name),
            text("wsdp:FirmwareVersion", "1.0"),
            text("wsdp:SerialNumber", 1),
        ];
        let model = [
            text("wsdp:Manufacturer", "semba"),
            text("wsdp:ModelName", "semba"),
            text("pnpx:DeviceCategory", "Computers"),
        ];
        let host = [
            endpoint(self.address()),
            text("wsdp:Types", "pub:Computer"),
            text("wsdp:ServiceId", self.address()),
            text("pub:Computer", &self.computer),
        ];
        let kind = format_args!(r#" Type="{}/host""#, ns::DEVICES);
        let sections = [
            section("ThisDevice", element("wsdp:ThisDevice", device)),
            section("ThisModel", element("wsdp:ThisModel", model)),
            section("Relationship", tagged("wsdp:Relationship", kind, [element("wsdp:Host", host)])),
        ];
        let (id, relates_to) =
            (Uuid::random(&mut cx.random), text("wsa:RelatesTo", request.header("MessageID")?));
        Some(envelope(
            SENDER,
            (ns::TRANSFER, "GetResponse"),
            id,
            [relates_to],
            element("wsx:Metadata", sections),
        ))
    }
}
