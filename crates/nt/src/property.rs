//! Seeded property tests: the same cases on every run and every machine.

use arbitrary::Unstructured;

const CASES: u64 = 400;

/// Runs `property` on many sources of generated values.
///
/// # Panics
/// If `property` does, or if it turns down most cases by returning an error.
pub fn check(mut property: impl FnMut(&mut Unstructured<'_>) -> arbitrary::Result<()>) {
    let accepted = (0..CASES).filter(|&seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut entropy = vec![0; random.usize(..1024)];
        random.fill(&mut entropy);
        property(&mut Unstructured::new(&entropy)).is_ok()
    });
    assert!(accepted.count() as u64 >= CASES / 4, "the property turned down too many cases");
}

/// Hands `decode` damaged copies of `valid`: cut short at every length, and with single bytes changed.
pub fn damage(valid: &[u8], mut decode: impl FnMut(&[u8])) {
    let mut random = fastrand::Rng::with_seed(valid.len() as u64);
    let mut damaged = valid.to_vec();
    for index in 0..valid.len().min(192) {
        decode(&valid[..index]);
        damaged[index] = if random.bool() { 0xFF } else { random.u8(..) };
        decode(&damaged);
        damaged[index] = valid[index];
    }
}
