// A root, a CA, an OCSP responder and a TSA, all by BouncyCastle, on loopback. It prints its address.

import com.sun.net.httpserver.HttpServer;
import java.math.BigInteger;
import java.net.InetSocketAddress;
import java.security.*;
import java.time.Duration;
import java.time.Instant;
import java.util.*;
import java.util.concurrent.Executors;
import org.bouncycastle.asn1.*;
import org.bouncycastle.asn1.cms.*;
import org.bouncycastle.asn1.nist.NISTObjectIdentifiers;
import org.bouncycastle.asn1.ocsp.OCSPObjectIdentifiers;
import org.bouncycastle.asn1.x500.X500Name;
import org.bouncycastle.asn1.x509.*;
import org.bouncycastle.cert.*;
import org.bouncycastle.cert.jcajce.*;
import org.bouncycastle.cert.ocsp.*;
import org.bouncycastle.cms.DefaultSignedAttributeTableGenerator;
import org.bouncycastle.cms.jcajce.JcaSignerInfoGeneratorBuilder;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.operator.ContentSigner;
import org.bouncycastle.operator.jcajce.*;
import org.bouncycastle.tsp.*;
import org.bouncycastle.util.CollectionStore;

public class TestPki {
    record Identity(X509CertificateHolder certificate, KeyPair keys) {
        ContentSigner signer() throws Exception {
            var isRsa = keys.getPublic().getAlgorithm().equals("RSA");
            var builder = new JcaContentSignerBuilder(isRsa ? "SHA256withRSA" : "SHA256withECDSA");
            return (isRsa ? builder : builder.setProvider(PROVIDER)).build(keys.getPrivate());
        }
    }

    static final Provider PROVIDER = new BouncyCastleProvider();
    static final Random RANDOM = new Random();
    static final Duration WEEK = Duration.ofDays(7);
    static volatile Duration offset, delay = Duration.ZERO;
    static volatile Identity root, ca, responder, tsa;
    static String url;

    public static void main(String[] arguments) throws Exception {
        System.setProperty("sun.net.httpserver.nodelay", "true");
        var server = HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 256);
        url = "http://127.0.0.1:" + server.getAddress().getPort();
        offset = Duration.ofMillis(Long.parseLong(arguments[0]));
        root = issue("Root", 25, null, null);
        ca = issue("CA", 15, root, null);
        responder = issue("Responder", 15, ca, KeyPurposeId.id_kp_OCSPSigning);
        tsa = issue("TSA", 6, ca, KeyPurposeId.id_kp_timeStamping);
        server.createContext("/", exchange -> {
            try (exchange) {
                var service = exchange.getRequestURI().getPath().substring(1);
                var reply = answer(service, exchange.getRequestBody().readAllBytes());
                exchange.getResponseHeaders().set("Content-Type", contentType(service));
                exchange.sendResponseHeaders(200, reply.length);
                exchange.getResponseBody().write(reply);
            } catch (Exception error) {
                error.printStackTrace();
            }
        });
        server.setExecutor(Executors.newCachedThreadPool());
        server.start();
        System.out.println(url);
        System.in.read(); // until the benchmark ends
        System.exit(0);
    }

    static byte[] answer(String service, byte[] body) throws Exception {
        switch (service) {
            case "tsa": return timeStamp(new TimeStampRequest(body));
            case "ocsp": return status(new OCSPReq(body));
            case "root.crl": return crl(root);
            case "ca.crl": return crl(ca);
            case "root.cer": return root.certificate.getEncoded();
            case "ca.cer": return ca.certificate.getEncoded();
            case "signer":
                var signer = issue(new String(body), 2, ca, null);
                var key = ASN1Primitive.fromByteArray(signer.keys.getPrivate().getEncoded());
                return new DERSequence(new ASN1Encodable[] {signer.certificate.toASN1Structure(), key})
                    .getEncoded();
            case "delay":
                delay = Duration.ofMillis(Long.parseLong(new String(body)));
                return body;
            case "clock":
                offset = Duration.ofMillis(Long.parseLong(new String(body)));
                if (!tsa.certificate.isValidOn(at(Duration.ofDays(3 * 365)))) {
                    tsa = issue("Next TSA", 6, ca, KeyPurposeId.id_kp_timeStamping);
                }
                return body;
            default: throw new IllegalArgumentException(service);
        }
    }

    static String contentType(String service) {
        if (service.equals("tsa")) return "application/timestamp-reply";
        if (service.equals("ocsp")) return "application/ocsp-response";
        return service.endsWith(".crl") ? "application/pkix-crl" : "application/pkix-cert";
    }

    static Date at(Duration fromNow) {
        return Date.from(Instant.now().plus(offset).plus(fromNow));
    }

    static Identity issue(String name, int years, Identity issuer, KeyPurposeId purpose) throws Exception {
        var isCa = issuer == null || issuer == root;
        var generator = isCa ? KeyPairGenerator.getInstance("RSA") : KeyPairGenerator.getInstance("EC", PROVIDER);
        generator.initialize(isCa ? 3072 : 256);
        var keys = generator.generateKeyPair();
        var subject = new X500Name("C=EU,O=Benchmark Trust Services,CN=" + name);
        var builder = new JcaX509v3CertificateBuilder(
            issuer == null ? subject : issuer.certificate.getSubject(), new BigInteger(120, RANDOM),
            at(Duration.ofDays(-1)), at(Duration.ofDays(365L * years)), subject, keys.getPublic());
        var ids = new JcaX509ExtensionUtils();
        var usage = isCa ? KeyUsage.keyCertSign | KeyUsage.cRLSign : KeyUsage.digitalSignature | KeyUsage.nonRepudiation;
        builder.addExtension(Extension.basicConstraints, true, new BasicConstraints(isCa));
        builder.addExtension(Extension.keyUsage, true, new KeyUsage(usage));
        builder.addExtension(Extension.subjectKeyIdentifier, false, ids.createSubjectKeyIdentifier(keys.getPublic()));
        if (purpose != null) builder.addExtension(Extension.extendedKeyUsage, true, new ExtendedKeyUsage(purpose));
        if (issuer != null) {
            builder.addExtension(Extension.authorityKeyIdentifier, false, ids.createAuthorityKeyIdentifier(issuer.keys.getPublic()));
        }
        if (purpose == KeyPurposeId.id_kp_OCSPSigning) {
            builder.addExtension(OCSPObjectIdentifiers.id_pkix_ocsp_nocheck, false, DERNull.INSTANCE);
        } else if (issuer != null) {
            addAddresses(builder, isCa ? "root" : "ca");
        }
        return new Identity(builder.build((issuer == null ? new Identity(null, keys) : issuer).signer()), keys);
    }

    static void addAddresses(X509v3CertificateBuilder builder, String issuer) throws Exception {
        var list = new DistributionPointName(new GeneralNames(address(issuer + ".crl")));
        var points = new DistributionPoint[] {new DistributionPoint(list, null, null)};
        builder.addExtension(Extension.cRLDistributionPoints, false, new CRLDistPoint(points));
        var access = new ArrayList<AccessDescription>();
        access.add(new AccessDescription(AccessDescription.id_ad_caIssuers, address(issuer + ".cer")));
        if (issuer.equals("ca")) access.add(new AccessDescription(AccessDescription.id_ad_ocsp, address("ocsp")));
        builder.addExtension(Extension.authorityInfoAccess, false,
            new AuthorityInformationAccess(access.toArray(AccessDescription[]::new)));
    }

    static GeneralName address(String service) {
        return new GeneralName(GeneralName.uniformResourceIdentifier, url + "/" + service);
    }

    static byte[] crl(Identity issuer) throws Exception {
        var builder = new X509v2CRLBuilder(issuer.certificate.getSubject(), at(Duration.ZERO));
        var number = BigInteger.valueOf(at(Duration.ZERO).getTime());
        builder.setNextUpdate(at(WEEK)).addExtension(Extension.cRLNumber, false, new CRLNumber(number));
        return builder.build(issuer.signer()).getEncoded();
    }

    static byte[] status(OCSPReq request) throws Exception {
        var builder = new BasicOCSPRespBuilder(new RespID(responder.certificate.getSubject()));
        for (var each : request.getRequestList()) {
            builder.addResponse(each.getCertID(), CertificateStatus.GOOD, at(Duration.ZERO), at(WEEK));
        }
        var nonce = request.getExtension(OCSPObjectIdentifiers.id_pkix_ocsp_nonce);
        if (nonce != null) builder.setResponseExtensions(new Extensions(nonce));
        var chain = new X509CertificateHolder[] {responder.certificate};
        var response = builder.build(responder.signer(), chain, at(Duration.ZERO));
        return new OCSPRespBuilder().build(OCSPRespBuilder.SUCCESSFUL, response).getEncoded();
    }

    static byte[] timeStamp(TimeStampRequest request) throws Exception {
        Thread.sleep(delay.toMillis());
        var now = at(Duration.ZERO);
        var signingTime = new org.bouncycastle.asn1.cms.Attribute(
            CMSAttributes.signingTime, new DERSet(new org.bouncycastle.asn1.cms.Time(now)));
        var digests = new JcaDigestCalculatorProviderBuilder().build();
        var signer = new JcaSignerInfoGeneratorBuilder(digests)
            .setSignedAttributeGenerator(new DefaultSignedAttributeTableGenerator(new AttributeTable(signingTime)))
            .build(tsa.signer(), tsa.certificate);
        var sha256 = digests.get(new AlgorithmIdentifier(NISTObjectIdentifiers.id_sha256));
        var tokens = new TimeStampTokenGenerator(signer, sha256, new ASN1ObjectIdentifier("2.999.1"));
        tokens.addCertificates(new CollectionStore<>(List.of(tsa.certificate, ca.certificate)));
        return new TimeStampResponseGenerator(tokens, TSPAlgorithms.ALLOWED)
            .generateGrantedResponse(request, new BigInteger(120, RANDOM), now).getEncoded();
    }
}
