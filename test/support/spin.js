/** Keeps the thread running for `ms`. Any longer that it takes is time that the machine gave to something else. */
export function spin (ms) {
  const end = performance.now() + ms
  while (performance.now() < end);
}
