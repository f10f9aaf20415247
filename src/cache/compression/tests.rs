use fastrand::Rng;

use super::records::record;
use super::screen::{LEAST_VALUE_BYTES, MOST_VALUE_BYTES};
use super::*;

fn sample(kind: u64) -> TrainingSample {
    let mut sample = TrainingSample::default();
    (0..500).for_each(|seed| sample.add(&record(kind, seed, 300)));
    sample
}

fn decode(
    dictionary: Option<&Dictionary>,
    stored: &[u8],
    bytes: usize,
) -> Result<Vec<u8>, Damaged> {
    let mut value = Vec::new();
    let write = |block: &[u8]| value.extend_from_slice(block);
    let outcome =
        Decoder::default().decode(dictionary, stored.chunks(1018), stored.len(), bytes, write);
    assert!(value.len() <= bytes);
    outcome.map(|()| value)
}

fn noise(random: &mut Rng, bytes: usize) -> Vec<u8> {
    (0..bytes).map(|_| random.u8(..)).collect()
}

#[test]
fn a_value_of_any_size_comes_back_with_or_without_a_dictionary() {
    let (dictionary, mut encoder) = (sample(1).train().unwrap(), Encoder::default());
    let tables = dictionary.prepare().unwrap();
    for bytes in [2000, 65_535, 65_536, 65_537, 131_072, 200_000, MOST_VALUE_BYTES] {
        let value = record(1, 9, bytes);
        for (dictionary, tables) in [(Some(&dictionary), Some(&tables)), (None, None)] {
            let mut stored = Vec::new();
            assert!(encoder.encode(tables, value.chunks(16_384), bytes, &mut stored));
            assert!(decode(dictionary, &stored, bytes).unwrap() == value, "{bytes}");
        }
    }
}

#[test]
fn a_block_of_noise_among_others_comes_back() {
    let value = [noise(&mut Rng::with_seed(1), 70_000), record(1, 1, 100_000)].concat();
    let mut stored = Vec::new();
    assert!(Encoder::default().encode(None, value.chunks(999), value.len(), &mut stored));
    assert!(decode(None, &stored, value.len()).unwrap() == value);
}

#[test]
fn a_value_that_does_not_shrink_is_refused_and_leaves_nothing() {
    let (value, mut stored) = (noise(&mut Rng::with_seed(1), 100_000), vec![7]);
    assert!(!Encoder::default().encode(None, value.chunks(999), value.len(), &mut stored));
    assert_eq!(stored, [7]);
}

#[test]
fn truncated_input_or_a_wrong_length_is_damage_and_flipped_bits_are_harmless() {
    let dictionary = sample(1).train().unwrap();
    let (tables, mut random) = (dictionary.prepare().unwrap(), Rng::with_seed(1));
    for bytes in [300, 70_000] {
        let (value, mut stored) = (record(1, 9, bytes), Vec::new());
        assert!(Encoder::default().encode(Some(&tables), value.chunks(99), bytes, &mut stored));
        for wrong in [0, bytes - 1, bytes + 1, usize::MAX] {
            assert_eq!(decode(Some(&dictionary), &stored, wrong), Err(Damaged));
        }
        for _ in 0..200 {
            let at = random.usize(..stored.len());
            assert_eq!(decode(Some(&dictionary), &stored[..at], bytes), Err(Damaged));
            let mut flipped = stored.clone();
            flipped[at] ^= 1 << random.u8(..8);
            let decoded = decode(Some(&dictionary), &flipped, bytes);
            assert!(decoded.is_err() || decoded.is_ok_and(|value| value.len() == bytes));
        }
    }
}

#[test]
fn a_dictionary_suits_its_own_kind_of_value() {
    let (own, mut encoder) = (sample(1), Encoder::default());
    let tables = own.train().unwrap().prepare().unwrap();
    assert!(own.remaining_share(&mut encoder, Some(&tables)) < 0.3);
    assert!(own.remaining_share(&mut encoder, None) > 0.6);
    assert!(sample(2).remaining_share(&mut encoder, Some(&tables)) > 0.6);
}

#[test]
fn too_few_values_train_no_dictionary() {
    let mut sample = TrainingSample::default();
    for seed in 0..4 {
        assert!(sample.train().is_none());
        sample.add(&record(1, seed, 100));
    }
}

#[test]
fn noise_looks_random_and_text_never_does() {
    let mut random = Rng::with_seed(1);
    let is_random = |value: &[u8]| looks_random(value.chunks(1018), value.len());
    for bytes in [LEAST_VALUE_BYTES, 100, 256, 1000, 5000, 100_000] {
        let random_values = (0..100).filter(|_| is_random(&noise(&mut random, bytes))).count();
        assert!(random_values >= 97, "{random_values} of {bytes}");
        assert!((0..20).all(|seed| !is_random(&record(seed, seed, bytes))));
    }
    assert!(!is_random(&[noise(&mut random, 1000), record(1, 1, 1000)].concat()));
}

#[test]
fn size_groups_cover_the_sizes_that_are_compressed() {
    let sizes = [47, 48, 127, 128, 511, 512, 2047, 2048, 8191, 8192, 1 << 20, (1 << 20) + 1];
    let groups = sizes.map(|bytes| SizeGroup::of(bytes).map_or(9, SizeGroup::index));
    assert_eq!(groups, [9, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 9]);
}
