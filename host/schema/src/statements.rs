//! A forgiving scan of YANG's statement syntax.
//!
//! It finds a file's name and revision before libyang has seen it, and the line of a statement
//! that libyang names only by path. Judging the text is left to libyang.

/// One statement, without its substatements.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Statement<'a> {
    pub(crate) keyword: &'a str,
    /// The first piece of the argument, without quotes.
    pub(crate) argument: &'a str,
    pub(crate) depth: usize,
    pub(crate) line: u32,
}

/// The statements of `text`, in order.
pub(crate) fn scan(text: &str) -> impl Iterator<Item = Statement<'_>> {
    let mut tokens = Tokens { rest: text, line: 1 };
    let mut depth = 0usize;
    std::iter::from_fn(move || {
        let mut words = Vec::new();
        let mut line = 0;
        loop {
            let token = tokens.next()?;
            if let Token::Word(word) = token {
                if words.is_empty() {
                    line = tokens.line;
                }
                words.push(word);
                continue;
            }
            let statement = words.first().map(|keyword| Statement {
                keyword,
                argument: words.get(1).copied().unwrap_or_default(),
                depth,
                line,
            });
            match token {
                Token::Open => depth += 1,
                Token::Close => depth = depth.saturating_sub(1),
                _ => {}
            }
            if statement.is_some() {
                return statement;
            }
        }
    })
}

#[derive(Clone, Copy)]
enum Token<'a> {
    Word(&'a str),
    Open,
    Close,
    End,
}

struct Tokens<'a> {
    rest: &'a str,
    line: u32,
}

impl<'a> Tokens<'a> {
    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length.min(self.rest.len()));
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count() as u32;
        self.rest = rest;
        taken
    }

    fn take_through(&mut self, end: &str) {
        self.take(self.rest.find(end).map_or(usize::MAX, |at| at + end.len()));
    }

    fn quoted(&mut self, quote: u8) -> &'a str {
        self.take(1);
        let mut escaped = false;
        let length = self.rest.bytes().position(|byte| {
            let closes = byte == quote && !escaped;
            escaped = quote == b'"' && byte == b'\\' && !escaped;
            closes
        });
        let text = self.take(length.unwrap_or(usize::MAX));
        self.take(1);
        text
    }

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            self.take(self.rest.len() - self.rest.trim_start().len());
            let token = match self.rest.as_bytes() {
                [] => return None,
                [b'/', b'/', ..] => {
                    self.take_through("\n");
                    continue;
                }
                [b'/', b'*', ..] => {
                    self.take_through("*/");
                    continue;
                }
                [quote @ (b'"' | b'\''), ..] => return Some(Token::Word(self.quoted(*quote))),
                [b'{', ..] => Token::Open,
                [b'}', ..] => Token::Close,
                [b';', ..] => Token::End,
                _ => {
                    let ends = |c: char| c.is_whitespace() || "{};".contains(c);
                    let length = self.rest.find(ends).unwrap_or(usize::MAX);
                    return Some(Token::Word(self.take(length)));
                }
            };
            self.take(1);
            return Some(token);
        }
    }
}
