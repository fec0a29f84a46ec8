"""XML signatures (XMLDSig 1.1; EN 319 132-1): bytes in, facts or bytes out.

Nothing here opens a file or a connection. No DTD is read, no XSLT is run, and a reference is
followed only within its own XML document.

signxml cannot do this job: it skips XPath transforms, and so calls sound signatures altered, and
it does not give the bytes that an archive time-stamp is over. xmlsec1 judges us in the tests.
"""
