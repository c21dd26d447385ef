// MySQL's JSON keeps a DECIMAL as it is, but reads each number with a fraction in JSON text as a
// DOUBLE. This finds the numbers that would change, so that the writer can set them again.

const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.e+-]*|[{}[\],]/gi;
const MAY_BE_DECIMAL = /\d\.\d*0(?!\d)|[\d.]{16}/;
const PLAIN_NUMBER = /^-?\d{1,65}(?:\.\d{1,30})?$/;

/** Whether MySQL would give this number back otherwise. */
function isDecimal(number: string): boolean {
  // Only a DOUBLE has a negative zero.
  if (!PLAIN_NUMBER.test(number) || Object.is(Number(number), -0)) return false;
  if (!number.includes('.')) return BigInt(number) >= 2n ** 64n || BigInt(number) < -(2n ** 63n);
  return String(Number(number)) !== number.replace(/(?<=^-?\d{1,15})\.0$/, '');
}

/** The path and the digits of each such number. */
export function decimalsIn(json: string): { path: string; digits: string }[] {
  if (!MAY_BE_DECIMAL.test(json)) return [];
  const found: { path: string; digits: string }[] = [];
  /** An index in an array, or a quoted key. It is empty until an object's next key has come. */
  const legs: (number | string)[] = [];
  for (const [token] of json.matchAll(TOKENS)) {
    const last = legs.at(-1);
    if (token === '{' || token === '[') legs.push(token === '{' ? '' : 0);
    else if (token === '}' || token === ']') legs.pop();
    else if (token === ',') legs.splice(-1, 1, typeof last === 'number' ? last + 1 : '');
    else if (last === '') legs.splice(-1, 1, token);
    else if (isDecimal(token)) {
      const path = legs.map((leg) => (typeof leg === 'number' ? `[${leg}]` : `.${leg}`));
      found.push({ path: `$${path.join('')}`, digits: token });
    }
  }
  return found;
}
