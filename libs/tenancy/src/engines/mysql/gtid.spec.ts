import { hasReplayed } from './gtid';

const A = '3e11fa47-71ca-11e1-9e33-c80aa9429562';
const B = '8b5e1c3a-0000-11e1-9e33-c80aa9429562';

describe('whether a replica has reached a position', () => {
  it.each([
    ['the same MariaDB position', '0-1-5', '0-1-5'],
    ['a later one, by number and not by text', '0-1-10', '0-1-9'],
    ['every domain, in any order', '1-1-3,0-1-5,2-1-1', '0-1-5,1-1-2'],
    ['a MySQL set that holds the written one', `${B}:1,${A}:1-9`, `${A}:1-5:7`],
    ['tagged transactions', `${A}:1-5:blue:1-3`, `${A}:1-5:blue:2`],
  ])('says yes for %s', (_, replayed, written) => {
    expect(hasReplayed(replayed, written)).toBe(true);
  });

  it.each([
    ['an earlier MariaDB position', '0-1-9', '0-1-10'],
    ['one behind, past what a double holds', '0-1-9007199254740992', '0-1-9007199254740993'],
    ['one domain behind', '0-1-9,1-1-1', '0-1-5,1-1-2'],
    ['a higher number from the old primary, after a failover', '0-1-9', '0-2-6'],
    ['a missing domain', '0-1-9', '1-1-1'],
    ['a gap in a MySQL set', `${A}:1-3:5-9`, `${A}:1-5`],
    ["another server's transactions", `${B}:1-9`, `${A}:1`],
    ['the same numbers under another tag', `${A}:1-9:red:1-9`, `${A}:blue:1`],
    ['tagged numbers in place of plain ones', `${A}:blue:1-9`, `${A}:1`],
    ['an unknown replayed position', '', '0-1-1'],
    ['an unknown written position', '0-1-1', ''],
    ['text that is no position', '0-1-1', '16/B374D848'],
  ])('says no for %s', (_, replayed, written) => {
    expect(hasReplayed(replayed, written)).toBe(false);
  });
});
