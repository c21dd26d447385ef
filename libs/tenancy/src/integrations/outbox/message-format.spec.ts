import fc from 'fast-check';
import { hashOf, MAX_PAYLOAD_BYTES, nameOf, storedPayload, storedTopic } from './message-format';
import { settingsOf } from './outbox-options';

const store = (payload: unknown) => storedPayload(payload, 'add');
const cycle: Record<string, unknown> = {};
cycle.self = cycle;

describe("an outbox message's stored form", () => {
  it('is ASCII that parses to the payload', () => {
    const holds = (payload: unknown) => {
      expect(store(payload)).toMatch(/^[ -~]+$/);
      expect(JSON.parse(store(payload))).toEqual(JSON.parse(JSON.stringify(payload)));
    };
    fc.assert(fc.property(fc.jsonValue({ stringUnit: 'binary' }), holds), { seed: 1 });
  });

  it('takes a date as its text, and leaves out an undefined property', () => {
    expect(store({ at: new Date(0), none: undefined })).toBe('{"at":"1970-01-01T00:00:00.000Z"}');
  });

  it.each([
    [undefined, 'it is undefined'],
    [[1, undefined], '"1" is undefined'],
    [{ total: 1n }, '"total" is BigInt'],
    [{ total: NaN }, '"total" is NaN'],
    [{ run() {} }, '"run" is Function'],
    [Symbol('x'), 'it is Symbol'],
    [{ tags: new Set([1]) }, '"tags" is Set'],
    [new Map(), 'it is Map'],
    [{ order: Promise.resolve() }, '"order" is Promise'],
    [cycle, 'Converting circular structure'],
  ])('refuses what JSON would lose (%#)', (payload, problem) => {
    expect(() => store(payload)).toThrow(`the payload is not JSON: ${problem}`);
  });

  it('refuses a payload that is one byte too large, and a huge one before its end', () => {
    expect(store('x'.repeat(MAX_PAYLOAD_BYTES - 2))).toHaveLength(MAX_PAYLOAD_BYTES);
    expect(() => store(`ü${'x'.repeat(MAX_PAYLOAD_BYTES - 3)}`)).toThrow('over 262144 bytes');
    const toJSON = jest.fn();
    expect(() => store([Array(MAX_PAYLOAD_BYTES).fill(1), { toJSON }])).toThrow('over 262144');
    expect(toJSON).not.toHaveBeenCalled();
  });

  it.each(['', 'x'.repeat(256), 'ü'.repeat(43), '\ud800', 5])('refuses the topic %#', (topic) => {
    expect(() => storedTopic(topic, 'add')).toThrow('the topic must be text of 1 to 255');
  });

  it.each(['', 'x'.repeat(256), null, {}, NaN])('refuses the key %#', (key) => {
    expect(() => nameOf(key, 'add', 'the key')).toThrow('the key must be a number, or text');
  });

  it('keeps the forms that are in databases', () => {
    expect(storedTopic("it's a.b", 'add')).toBe('it%27s%20a.b');
    expect(hashOf('default', 'acme@', '7')).toBe('38f2cad122bae3c6e7e3cc62ed869001');
  });
});

describe('the options of the outbox', () => {
  it.each([
    [{ maxAttemps: 3 }, 'did you mean "maxAttempts"'],
    [{ concurrency: 0 }, 'concurrency must be a whole number from 1 to 250'],
    [{ claimTimeoutMs: 5 }, 'claimTimeoutMs must not be less than 1000'],
    [{ dataSources: 'default' }, 'dataSources must be an array'],
  ])('refuse %j', (options, problem) => {
    expect(() => settingsOf(options as never)).toThrow(problem);
  });
});
