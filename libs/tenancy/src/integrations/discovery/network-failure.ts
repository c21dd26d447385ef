/** `unreached`: the instance got nothing. `cut`: it may have acted on the request. */
export type NetworkFailure = 'unreached' | 'cut';

const UNREACHED = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'UND_ERR_CONNECT_TIMEOUT'];
const CUT = ['ECONNRESET', 'EPIPE', 'EHOSTUNREACH', 'ENETUNREACH', 'UND_ERR_SOCKET'];
const MAX_DEPTH = 4;

/**
 * Classifies a network error. fetch and axios put the socket's error in `cause`, and Node puts
 * those of several addresses in `errors`.
 */
export function networkFailure(error: unknown, depth = 0): NetworkFailure | undefined {
  if (!error || depth > MAX_DEPTH) return undefined;
  const {
    code = '',
    syscall,
    cause,
    errors,
  } = error as NodeJS.ErrnoException & { errors?: unknown[] };
  if (syscall === 'connect' || UNREACHED.includes(code)) return 'unreached';
  return (
    networkFailure(cause ?? errors?.[0], depth + 1) ?? (CUT.includes(code) ? 'cut' : undefined)
  );
}
