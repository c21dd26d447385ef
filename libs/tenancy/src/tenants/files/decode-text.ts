// Decodes the bytes of a tenant file. Invalid bytes are an error and are never replaced, because a
// replaced character would silently change a password.

import { FileProblem } from './file-entry';

/**
 * The text of a file, without its byte-order mark and with `\n` line ends. Bytes that are neither
 * UTF-8 nor UTF-16 are read as `legacyEncoding`; no code page is guessed.
 */
export function decodeText(bytes: Buffer, legacyEncoding?: string): string {
  const marked = markedEncoding(bytes);
  const text =
    decode(bytes, marked ?? 'utf-8') ??
    (!marked && legacyEncoding ? decode(bytes, legacyEncoding) : undefined);
  if (text === undefined) {
    const [before = ''] = new TextDecoder(marked).decode(bytes).split('\uFFFD');
    throw new FileProblem(
      'the text is not valid UTF-8 or UTF-16. Save it as UTF-8, or set the option "encoding"',
      before.split(/\r\n?|\n/).length,
    );
  }
  if (text.includes('\0')) throw new FileProblem('the file holds NUL bytes. Save it as UTF-8');
  return text.replace(/^\uFEFF+/, '').replace(/\r*\n|\r/g, '\n');
}

function markedEncoding(bytes: Buffer): string | undefined {
  const [first, second, third] = bytes;
  if (first === 0xef && second === 0xbb && third === 0xbf) return 'utf-8';
  // Without a byte-order mark, UTF-16 is recognized by the zero byte in its first character.
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return undefined;
}

function decode(bytes: Buffer, encoding: string): string | undefined {
  try {
    // Streaming avoids a shortcut of some Node releases that reads windows-1252 as Latin-1.
    const decoder = new TextDecoder(encoding, { fatal: true });
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    return undefined;
  }
}
