//! Random choices that scripts are made of.

use fastrand::Rng;

pub fn log_uniform(random: &mut Rng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(random.f64())
}

/// For the properties that a key keeps for good, such as its size.
pub fn by_key(id: u64, property: u64) -> Rng {
    Rng::with_seed((id ^ property << 56).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(24))
}

/// A rank below `keys`, where rank r comes up in proportion to about r^-exponent.
pub fn zipf(random: &mut Rng, exponent: f64, keys: u64) -> u64 {
    // The inverse of the continuous distribution, which needs no table. It has a pole at 1.
    let power = if (exponent - 1.0).abs() < 1e-3 { 1e-3 } else { 1.0 - exponent };
    let (first, last) = (0.5_f64.powf(power), (keys as f64 + 0.5).powf(power));
    let rank = (first + random.f64() * (last - first)).powf(1.0 / power) - 0.5;
    (rank as u64).min(keys - 1)
}

/// How far back from the newest key a request reaches, with this mean.
pub fn exponential(random: &mut Rng, mean: f64) -> u64 {
    (-mean * (1.0 - random.f64()).ln()) as u64
}
