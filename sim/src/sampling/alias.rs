/// Walker's alias table: a draw from any finite law, in constant time and without a branch.
#[derive(Debug, Clone, Default)]
pub(crate) struct Alias {
    columns: Vec<Column>,
}

#[derive(Debug, Clone, Copy)]
struct Column {
    /// Below this 32-bit fraction, the column stands for itself.
    keep: u32,
    other: u32,
}

impl Alias {
    /// The weights need not sum to 1, but one must be above zero.
    pub fn new(mut weights: Vec<f64>) -> Self {
        let len = weights.len();
        let scale = len as f64 / weights.iter().sum::<f64>();
        weights.iter_mut().for_each(|weight| *weight *= scale);
        let mut columns: Vec<_> = (0..len as u32).map(|other| Column { keep: 0, other }).collect();
        let (mut short, mut tall) = (Vec::with_capacity(len), Vec::with_capacity(len));
        for (index, &weight) in weights.iter().enumerate() {
            if weight < 1.0 { &mut short } else { &mut tall }.push(index);
        }
        while let (Some(filled), Some(&donor)) = (short.pop(), tall.last()) {
            let keep = (weights[filled] * 2f64.powi(32)).round() as u32;
            columns[filled] = Column { keep, other: donor as u32 };
            weights[donor] -= 1.0 - weights[filled];
            if weights[donor] < 1.0 {
                short.extend(tall.pop());
            }
        }
        Self { columns }
    }

    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }

    /// The index that 64 random bits stand for.
    #[inline(always)]
    pub fn pick(&self, bits: u64) -> u32 {
        let point = u128::from(bits) * self.columns.len() as u128;
        let (index, fraction) = ((point >> 64) as u32, (point >> 32) as u32);
        let column = self.columns[index as usize];
        std::hint::select_unpredictable(fraction < column.keep, index, column.other)
    }
}
