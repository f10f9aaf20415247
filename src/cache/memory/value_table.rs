//! Numbered storage that, unlike `slab::Slab`, can be emptied one entry at a time from the end.

pub struct ValueTable<T> {
    places: Vec<Option<T>>,
    vacant: Vec<u32>,
}

impl<T> ValueTable<T> {
    pub fn new() -> Self {
        Self { places: Vec::new(), vacant: Vec::new() }
    }

    pub fn insert(&mut self, value: T) -> usize {
        let number = self.vacant.pop().map_or(self.places.len(), |number| number as usize);
        if number == self.places.len() {
            self.places.push(None);
        }
        self.places[number] = Some(value);
        number
    }

    #[inline]
    pub fn get(&self, number: usize) -> &T {
        self.places[number].as_ref().expect("a number in use")
    }

    pub fn places(&self) -> &[Option<T>] {
        &self.places
    }

    pub fn remove(&mut self, number: usize) -> T {
        self.vacant.push(number as u32);
        self.places[number].take().expect("a number in use")
    }

    /// Takes away the last place, with whatever is in it. Nothing may be inserted afterwards.
    pub fn pop(&mut self) -> Option<Option<T>> {
        self.places.pop()
    }

    #[cfg(test)]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.places.iter().flatten()
    }
}
