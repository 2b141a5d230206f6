//! The commands that change names: `mkdir`, `rm` and `mv`.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::output::Output;
use super::place::{Budget, Kind, Place, Remote};
use super::problem::{At, Problem, Result};
use super::transfer::{self, AT_ONCE};

pub(super) async fn make_folder(remote: &Remote, with_parents: bool, output: &Output) -> Result<()> {
    let Remote { share, path, .. } = remote;
    if with_parents { share.create_dir_all(path).await } else { share.create_dir(path).await }.at(remote)?;
    output.begin_list();
    output.action("mkdir", remote, None, false)
}

pub(super) async fn remove(remote: &Remote, recursive: bool, output: &Output) -> Result<()> {
    if remote.path.is_root() {
        return Err(Problem::usage(format_args!("{remote} is a whole share; name a file or a folder in it")));
    }
    let place = Place::Remote(remote.clone());
    let kind = place.facts().await?.kind;
    output.begin_list();
    if recursive && kind == Kind::Folder {
        return remove_tree(&place, kind, output).await;
    }
    place.remove(kind).await?;
    output.action("delete", remote, None, false)
}

/// A folder is listed to its end before anything in it is deleted, since deleting can upset a listing.
async fn remove_tree(root: &Place, kind: Kind, output: &Output) -> Result<()> {
    let doomed = vec![(root.clone(), kind)];
    for level in levels(doomed, &Budget::default(), output).await?.into_iter().rev() {
        remove_each(level, false, output).await?;
    }
    Ok(())
}

pub(super) type Level = Vec<(Place, Kind)>;

/// `top`, then what is in its folders, and so on down.
pub(super) async fn levels(top: Level, budget: &Budget, output: &Output) -> Result<Vec<Level>> {
    let mut levels = vec![top];
    while let Some(last) = levels.last().filter(|last| !last.is_empty()) {
        let mut next = Vec::new();
        for (folder, _) in last.iter().filter(|(_, kind)| *kind == Kind::Folder) {
            let length = folder.to_string().len();
            let listed = folder
                .each_entry(output, |name, facts| {
                    next.push((folder.join(&name)?, facts.kind));
                    budget.spend(2 * length + name.size())
                })
                .await;
            output.tolerate(listed)?;
        }
        levels.push(next);
    }
    Ok(levels)
}

pub(super) async fn remove_each(level: Level, is_news: bool, output: &Output) -> Result<()> {
    let remove = async |(place, kind): (Place, Kind)| match output.tolerate(place.remove(kind).await)? {
        Some(()) => output.action("delete", place, None, is_news),
        None => Ok(()),
    };
    stream::iter(level).map(remove).buffer_unordered(AT_ONCE).try_collect().await
}

pub(super) async fn rename(from: &Remote, to: &Remote, output: &Output) -> Result<()> {
    if !from.same_share(to) {
        return Err(Problem::usage("mv works within one share; use `semba cp` and then `semba rm`"));
    }
    let source = Place::Remote(from.clone());
    let facts = source.facts().await?;
    // A folder whose name changes only in letter case is found there already, and is not to go into itself.
    let same = from.path.to_string_lossy().to_uppercase() == to.path.to_string_lossy().to_uppercase();
    let target = if same {
        Place::Remote(to.clone())
    } else {
        transfer::resolve_target(&source, facts, Place::Remote(to.clone())).await?.0
    };
    if let Place::Remote(target) = &target {
        from.share.rename(&from.path, &target.path).await.at(format_args!("{from} to {target}"))?;
    }
    output.begin_list();
    output.action("move", target, None, false)
}
