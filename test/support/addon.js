/** The optional addon for Unix sockets. In CI it must be there. */
export const addon = await import('unix-dgram').catch((err) => { if (process.env.CI) throw err })

export const needsAddon = { skip: !addon && 'the optional addon unix-dgram is not built for this Node' }
