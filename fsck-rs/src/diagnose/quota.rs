//! Compares each quota file with what the files were found to use.

use std::collections::BTreeSet;

use rext3_format::ext4::quota::Kind;

use crate::finding::Finding;
use crate::rules::survey::Survey;
use crate::volume::Volume;
use crate::volume::quota::QuotaFile;

pub(super) fn check(volume: &Volume, survey: &Survey, findings: &mut Vec<Finding>) {
    for (kind, number) in Kind::ALL
        .into_iter()
        .filter_map(|kind| Some((kind, volume.quota_inode(kind)?)))
    {
        let Some(file) = QuotaFile::load(volume, kind, number).filter(|file| file.is_sound) else {
            findings.push(Finding::QuotaWrong {
                kind,
                is_damaged: true,
                wrong: 0,
            });
            continue;
        };
        let counted = survey
            .quota_usage
            .range((kind, 0)..=(kind, u32::MAX))
            .map(|((_, id), _)| *id);
        let ids: BTreeSet<u32> = counted.chain(file.entries.keys().copied()).collect();
        let is_wrong = |id: &u32| {
            let (bytes, inodes) = file
                .entries
                .get(id)
                .map_or((0, 0), |(entry, _)| (entry.space(), entry.inodes()));
            !survey
                .quota_usage
                .get(&(kind, *id))
                .copied()
                .unwrap_or_default()
                .allows(bytes, inodes)
        };
        let wrong = ids.into_iter().filter(is_wrong).count() as u64;
        findings.extend((wrong > 0).then_some(Finding::QuotaWrong {
            kind,
            is_damaged: false,
            wrong,
        }));
    }
}
