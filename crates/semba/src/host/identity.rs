//! Who the process and the machine are.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::process::geteuid;

use super::plan::Plan;
use crate::failure::Failure;

const LONGEST_NETBIOS_NAME: usize = 15;

/// A Unix user, as `/etc/passwd` and `/etc/group` have it. One from a directory service is given by number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Identity {
    pub(super) name: String,
    pub(super) user: u32,
    pub(super) group: u32,
    pub(super) groups: Vec<u32>,
}

impl Identity {
    /// From a name, `UID` or `UID:GID`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        // The highest number means "leave it as it is" to the kernel.
        let number = |text: &str| text.parse().ok().filter(|&number| number != u32::MAX);
        match text.split_once(':') {
            Some((user, group)) => {
                Some(Self { group: number(group)?, ..Self::numbered(number(user)?, None) })
            }
            None => Self::find(|name, _| name == text).or_else(|| Some(Self::numbered(number(text)?, None))),
        }
    }

    /// Whom the process has to become: `run_as`, else the owner of the first folder. `None` unless root
    /// has started it.
    pub(super) fn target(plan: &Plan) -> Result<Option<Self>, Failure> {
        match &plan.run_as {
            Some(wanted) if geteuid().is_root() => Ok(Some(wanted.clone())),
            Some(wanted) if wanted.user != geteuid().as_raw() => Err(Failure::new(format_args!(
                "only root can become {}, as `run_as` asks; start semba as root or as that user",
                wanted.name
            ))),
            None if geteuid().is_root() => {
                let folder = plan.folders.first().and_then(|folder| fs::metadata(&folder.path).ok());
                let (user, group) = folder.map_or((0, 0), |folder| (folder.uid(), folder.gid()));
                Ok(Some(Self::numbered(user, Some(group).filter(|&group| group != 0))))
            }
            _ => Ok(None),
        }
    }

    fn numbered(user: u32, group: Option<u32>) -> Self {
        let unlisted =
            || Self { name: format!("uid {user}"), user, group: group.unwrap_or(user), groups: Vec::new() };
        Self::find(|_, number| number == user).unwrap_or_else(unlisted)
    }

    fn find(wanted: impl Fn(&str, u32) -> bool) -> Option<Self> {
        let read = |path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
        Self::find_in(&read("/etc/passwd"), &read("/etc/group"), wanted)
    }

    fn find_in(passwd: &str, groups: &str, wanted: impl Fn(&str, u32) -> bool) -> Option<Self> {
        fn fields(line: &str) -> Option<(&str, u32, &str)> {
            let mut fields = line.split(':');
            Some((fields.next()?, fields.nth(1)?.parse().ok()?, fields.next()?))
        }
        let (name, user, group) =
            passwd.lines().filter_map(fields).find(|&(name, user, _)| wanted(name, user))?;
        let groups = groups.lines().filter_map(fields);
        let groups = groups.filter(|(_, _, members)| members.split(',').any(|member| member == name));
        let groups = groups.map(|(_, group, _)| group).collect();
        Some(Self { name: name.to_owned(), user, group: group.parse().ok()?, groups })
    }
}

/// The name of the person who runs the command, also through sudo.
pub(super) fn login_name() -> String {
    let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    let through_sudo = variable("SUDO_USER").filter(|_| geteuid().is_root());
    through_sudo
        .or_else(|| Some(Identity::find(|_, user| user == geteuid().as_raw())?.name))
        .or_else(|| variable("USER"))
        .unwrap_or_else(|| "semba".to_owned())
}

/// The host's name, cut to what NetBIOS allows.
pub(super) fn machine_name() -> String {
    let system = rustix::system::uname();
    let host = system.nodename().to_string_lossy();
    let label = host.chars().take_while(|&letter| letter != '.');
    let allowed = label.filter(|letter| letter.is_ascii_alphanumeric() || ['-', '_'].contains(letter));
    let name: String = allowed.take(LONGEST_NETBIOS_NAME).collect();
    if name.is_empty() { "SEMBA".to_owned() } else { name.to_ascii_uppercase() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_comes_with_its_groups() {
        let passwd = "# comment\nroot:x:0:0::/root:/bin/sh\nann:x:1000:100::/home/ann:/bin/sh\n";
        let groups = "users:x:100:\nlp:x:7:bob,ann\nvideo:x:44:annette\n";
        let found = Identity::find_in(passwd, groups, |name, _| name == "ann");
        assert_eq!(found, Some(Identity { name: "ann".to_owned(), user: 1000, group: 100, groups: vec![7] }));
    }

    #[test]
    fn numbers_need_no_entry() {
        let ids = |text| Identity::parse(text).map(|identity| (identity.user, identity.group));
        assert_eq!(ids("70001:70002"), Some((70_001, 70_002)));
        assert_eq!(ids("4294967295"), None);
        assert_eq!(ids("no such user"), None);
    }
}
