import java.nio.file.*;
import java.security.Security;
import java.util.*;
import org.bouncycastle.cert.X509CertificateHolder;
import org.bouncycastle.cms.jcajce.JcaSimpleSignerInfoVerifierBuilder;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.operator.jcajce.JcaDigestCalculatorProviderBuilder;
import org.bouncycastle.tsp.ers.*;

/** Takes pairs of a file and its evidence record, and prints what BouncyCastle makes of each. */
public class Records {
    public static void main(String[] files) throws Exception {
        Security.addProvider(new BouncyCastleProvider());
        for (int at = 0; at < files.length; at += 2) {
            try {
                check(Files.readAllBytes(Path.of(files[at])), Files.readAllBytes(Path.of(files[at + 1])));
                System.out.println("accepted");
            } catch (Exception error) {
                System.out.println(error.toString().replace('\n', ' '));
            }
        }
    }

    static void check(byte[] data, byte[] encoded) throws Exception {
        var digests = new JcaDigestCalculatorProviderBuilder().setProvider("BC").build();
        var record = new ERSEvidenceRecord(encoded, digests);
        // `validate` alone checks only the last token's signature.
        record.validatePresent(new ERSByteData(data), new Date(Long.MAX_VALUE));
        X509CertificateHolder tsa = record.getSigningCertificate();
        record.validate(new JcaSimpleSignerInfoVerifierBuilder().setProvider("BC").build(tsa));
    }
}
